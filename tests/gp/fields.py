"""Correlated data, and the plain dense arithmetic that the fast paths are held to."""

import numpy as np

from streamscan.detectors.gp.posterior import Posterior
from streamscan.detectors.gp.tiling import tile_extents
from streamscan.scans.gp.search import ShiftSearch
from tests.feeds import panel_batch


def lattice(side):
    return np.indices((side, side), dtype=float).reshape(2, -1).T


def posterior_of(model, points, neighbors=1, window=1):
    members = next(tile_extents(points, neighbors, len(points), local=False)).members
    return Posterior(model, points, members, window)


def search_of(posterior, slices, method="auto", blocks=False):
    precision = posterior.condition(np.ones((slices, len(posterior.points)), dtype=bool))
    return ShiftSearch(posterior.members, precision[:, None], method, blocks)


def best_cluster(posterior, search, history):
    pull = posterior.pull(history)[None]
    return search.best(pull, np.ones_like(pull), 0.0, 0.0)


def covariance(model, points, slices):
    signal = model.signal * np.kron(model.in_time(slices), model.in_space(points))
    return signal + model.noise * np.eye(len(signal))


def field(model, points, slices, seed=0):
    """A draw shaped (slices, places). Time is a moving average whose autocorrelation is the RBF kernel."""
    rng = np.random.default_rng(seed)
    lags = np.arange(-int(3 * model.time_scale), int(3 * model.time_scale) + 1)
    weights = np.exp(-((lags / model.time_scale) ** 2))
    shocks = rng.standard_normal((slices + len(lags) - 1, len(points)))
    smooth = np.lib.stride_tricks.sliding_window_view(shocks, len(lags), axis=0) @ weights / np.linalg.norm(weights)
    root = np.linalg.cholesky(model.in_space(points) + 1e-8 * np.eye(len(points)))
    return model.signal**0.5 * smooth @ root.T + model.noise**0.5 * rng.standard_normal(smooth.shape)


def readings(values, **keys):
    """Records of measurements. A NaN has no row."""
    batch = panel_batch(np.ones_like(values), value=values, **keys)
    return batch[np.isfinite(batch.numbers["value"])]


def held_out(joint, scores, inside):
    """Equation 1 of the paper: the residual and the precision of the cells `inside`, given all the others."""
    outside = np.setdiff1d(np.arange(len(joint)), inside)
    weights = np.linalg.solve(joint[np.ix_(outside, outside)], joint[np.ix_(outside, inside)]).T
    spread = joint[np.ix_(inside, inside)] - weights @ joint[np.ix_(outside, inside)]
    return scores[inside] - weights @ scores[outside], np.linalg.inv(spread)
