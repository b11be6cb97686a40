import gpytorch
import numpy as np
import pytest
import torch
from scipy.linalg import sqrtm

from streamscan.detectors.gp.model import Model
from streamscan.detectors.gp.tiling import tile_extents
from tests.gp.fields import covariance, lattice, posterior_of

POINTS = np.random.default_rng(0).uniform(0, 5, (12, 2))
SLICES, WINDOW = 6, 2


def model_of(kernel="rbf", share=0.8):
    return Model(kernel, share, 1.7, 2.5, variance=1.3, intercept=0.3, slopes=(0.1, -0.2))


def dense_gpytorch(model, history, inside):
    """The pull and precision of the cells `inside`, from GPyTorch's exact posterior given all other cells."""
    x = torch.tensor([[time, *point] for time in range(len(history)) for point in POINTS.tolist()], dtype=torch.double)
    y = torch.from_numpy(history.ravel())
    rest = np.setdiff1d(np.flatnonzero(np.isfinite(history)), inside)

    def kernel(dims, scale):
        rbf = gpytorch.kernels.RBFKernel(active_dims=dims)
        made = (rbf if model.kernel == "rbf" else gpytorch.kernels.MaternKernel(1.5, active_dims=dims)).double()
        return made.initialize(lengthscale=torch.tensor(scale, dtype=torch.double))

    class Dense(gpytorch.models.ExactGP):
        def forward(self, at):
            mean = model.intercept + at[:, 1:] @ torch.tensor(model.slopes, dtype=torch.double)
            product = kernel([0], model.time_scale) * kernel([1, 2], model.length_scale)
            return gpytorch.distributions.MultivariateNormal(mean, product(at) * model.signal)

    noise = gpytorch.likelihoods.GaussianLikelihood().double()
    noise.noise = torch.tensor(model.noise, dtype=torch.double)
    with torch.no_grad():
        predicted = noise(Dense(x[rest], y[rest], noise).eval()(x[inside]))
        precision = predicted.covariance_matrix.inverse()
        return (precision @ (y[inside] - predicted.mean)).numpy(), precision.numpy()


def assert_dense(posterior, history, precision, pull):
    for centre in (0, 5, 11):
        cells = (posterior.members[centre][:, None] + len(POINTS) * np.arange(SLICES - WINDOW, SLICES)).ravel()
        seen = np.isfinite(history.ravel()[cells])
        ours = pull[:, posterior.members[centre]].T.ravel(), precision[centre].reshape(len(cells), -1)
        assert not ours[0][~seen].any() and not ours[1][~seen].any()
        wanted = dense_gpytorch(posterior.model, history, cells[seen])
        np.testing.assert_allclose(ours[0][seen], wanted[0], rtol=0, atol=1e-6)
        np.testing.assert_allclose(ours[1][np.ix_(seen, seen)], wanted[1], rtol=0, atol=1e-6)


@pytest.mark.parametrize("kernel", ["rbf", "matern"])
@pytest.mark.parametrize("missing", [0.0, 0.15, 0.6])
def test_the_streaming_posterior_is_the_dense_one(kernel, missing):
    rng = np.random.default_rng(1)
    posterior = posterior_of(model_of(kernel), POINTS, 5, WINDOW)
    stream = np.where(rng.random((14, 12)) < missing, np.nan, rng.standard_normal((14, 12)))
    stream[5] = np.nan
    for end in range(SLICES, len(stream)):
        history = stream[end - SLICES : end]
        precision = posterior.condition(np.isfinite(history))
        pull = posterior.pull(history)
        if end % 3 == 1:
            assert_dense(posterior, history, precision, pull)


def test_nothing_drifts_in_100_000_slices():
    posterior, fresh = (posterior_of(model_of(), POINTS, 5, WINDOW) for _ in range(2))
    stream = np.random.default_rng(2).standard_normal((100_000 + SLICES, 12))
    for each in (posterior, fresh):
        precision = each.condition(np.ones((SLICES, 12), dtype=bool))
    for first in range(100_001):
        pull = posterior.pull(stream[first : first + SLICES])
    assert (pull == fresh.pull(stream[-SLICES:])).all()
    assert_dense(posterior, stream[-SLICES:], precision, pull)


@pytest.mark.parametrize("share", [0.0, 0.8])
@pytest.mark.parametrize("missing", [0.0, 0.15, 0.6])
def test_simulated_paths_are_scanned_as_live_ones(share, missing):
    rng = np.random.default_rng(3)
    posterior = posterior_of(model_of(share=share), POINTS, 5, WINDOW)
    present = rng.random((SLICES, 12)) >= missing
    posterior.condition(present)
    paths = posterior.draw(rng, 2, SLICES + 3)
    live = [[posterior.pull(np.where(present, path[t : t + SLICES], np.nan)) for t in range(4)] for path in paths]
    np.testing.assert_allclose(posterior.pulls(paths), live, atol=1e-10)


def test_draws_have_the_models_covariance():
    draws = posterior_of(model_of(), POINTS).draw(np.random.default_rng(4), 40_000, 3)
    np.testing.assert_allclose(np.cov(draws.reshape(-1, 36).T), covariance(model_of(), POINTS, 3), atol=0.05)


@pytest.mark.parametrize("points", [POINTS, lattice(4)], ids=["scattered", "with tied eigenvalues"])
def test_draws_do_not_depend_on_the_choice_of_eigenvectors(points):
    draws = posterior_of(model_of(), points).draw(np.random.default_rng(4), 2, 3)
    noise = np.random.default_rng(4).standard_normal((2, 3 * len(points)))
    np.testing.assert_allclose(draws.reshape(2, -1), noise @ sqrtm(covariance(model_of(), points, 3)), atol=1e-10)


@pytest.mark.parametrize(("settled", "local"), [(600, False), (600, True), (560, False)])
def test_every_place_centres_one_neighbourhood_of_its_nearest(settled, local):
    points = np.random.default_rng(5).random((600, 2))
    rows = np.vstack([tile.places[tile.members] for tile in tile_extents(points, 6, settled, local)])
    assert sorted(rows[:, 0]) == list(range(600))
    for row in rows[rows[:, 0] == 599] if settled < 600 else rows:
        assert (row == np.argsort(np.linalg.norm(points - points[row[0]], axis=1))[:6]).all()


def test_places_in_one_spot_each_centre_a_neighbourhood():
    (tile,) = tile_extents(np.zeros((9, 2)), 3, 9, local=False)
    assert tile.members[:, 0].tolist() == list(range(9))
    assert all(len(set(row)) == 3 for row in tile.members.tolist())
