"""Maximum-likelihood hyperparameters, by GPyTorch. Importing this module imports torch."""

import math
import warnings
from dataclasses import replace

import gpytorch
import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.utils.interpolation import Interpolation
from linear_operator import operators, settings, to_linear_operator
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from streamscan.arrays import Floats
from streamscan.detectors.gp.model import Model
from streamscan.detectors.gp.training import MOST_DENSE_CELLS, TrainingSet, samples, spacing

_STEPS = 40
_EVIDENCE = 6.0  # the log-likelihood ratio by which a correlation or a mean must beat white noise
_LEAST_SHARE, _LEAST_NOISE = 0.01, 0.002
_SHORTEST, _LONGEST_TIME = 0.2, 100.0  # in spacings and slices
_GRID = 18


def learn(scores: Floats, points: Floats, kernel: str, mean: str, least_variance: float = 0.0) -> Model:
    """From one stream's scores (slices, places), NaN where missing. The same input gives the same model.

    Noise makes up whatever the variance lacks of `least_variance`.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]), warnings.catch_warnings(), settings.max_preconditioner_size(0):
            warnings.simplefilter("ignore")
            process = _Process(points, kernel, mean == "linear" and points.shape[1] > 0).double()
            evidence = process.fit(data := samples(scores, points))
            model = process.model(evidence > _EVIDENCE, least_variance)
            cells = sum(np.isfinite(sample.scores).sum() for sample in data)
            # The baseline has centred the scores, so a mean that chance explains would only add its own error.
            by_chance = not model.share and not model.slopes and cells * model.intercept**2 / 2 < _EVIDENCE
            return replace(model, intercept=0.0) if by_chance else model
    finally:
        torch.set_num_threads(threads)


class _Process(torch.nn.Module):
    def __init__(self, points: Floats, kernel: str, linear: bool) -> None:
        super().__init__()
        self.kernel = kernel
        self.origin, self.unit = points.mean(axis=0), spacing(points)
        self.radius = max(float(np.linalg.norm(points - self.origin, axis=1).max()) / self.unit, 1.0)
        self.space = _kernel(kernel, 3.0)
        self.time = gpytorch.kernels.ScaleKernel(_kernel(kernel, 1.0), outputscale_constraint=_by_logarithm())
        self.likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=_by_logarithm())
        self.time.outputscale, self.likelihood.noise = 0.3, 0.7
        self.mean = gpytorch.means.ConstantMean()
        if linear:
            self.mean = gpytorch.means.LinearMean(points.shape[1])
            for parameter in self.mean.parameters():
                torch.nn.init.zeros_(parameter)

    def fit(self, data: list[TrainingSet]) -> float:
        """Returns the log-likelihood ratio against white noise.

        The optimiser is Rprop, which follows only the sign of the gradient and so bears a noisy one.
        It is written out because importing `torch.optim` takes longer than several fits.
        """
        parameters = list(self.parameters())
        heading = torch.zeros_like(parameters_to_vector(parameters))
        step = heading + 0.15
        for number in range(_STEPS):
            torch.manual_seed(0)  # the same probe vectors in every step
            loss = torch.stack([self._loss(sample) for sample in data]).sum()
            if not loss.isfinite():
                raise ArithmeticError("the likelihood is not finite")
            slope = parameters_to_vector(torch.autograd.grad(loss, parameters, materialize_grads=True)).sign()
            turned = slope * heading < 0
            step = (step * torch.where(turned, 0.5, 1.2)).clamp(1e-4, 0.6)
            heading = slope * ~turned
            vector_to_parameters(parameters_to_vector(parameters).detach() - step * heading, parameters)
            self.space.raw_lengthscale.data.clamp_(math.log(_SHORTEST), math.log(10 * self.radius))
            self.time.base_kernel.raw_lengthscale.data.clamp_(math.log(_SHORTEST), math.log(_LONGEST_TIME))
            self.likelihood.raw_noise.data.clamp_(min=math.log(_LEAST_NOISE))
            if 2 * number >= _STEPS and self.time.outputscale < _LEAST_SHARE / 2:
                break
        residuals = torch.cat([self._residuals(sample).ravel() for sample in data]).detach()
        variance = max(residuals.square().nanmean().item(), _LEAST_NOISE)
        white = int(residuals.isfinite().sum()) * (1 + math.log(variance)) / 2
        return white - loss.item()

    def model(self, correlated: bool, least_variance: float) -> Model:
        """Rounded, so that the last bits of the arithmetic cannot reach an alert."""
        if isinstance(self.mean, gpytorch.means.LinearMean):
            slopes = tuple(_rounded(w / self.radius / self.unit) for w in self.mean.weights.ravel().tolist())
            intercept = self.mean.bias.item() - float(self.origin @ slopes)
        else:
            slopes, intercept = (), self.mean.constant.item()
        white = Model(self.kernel, intercept=round(intercept, 3), slopes=slopes)
        signal = self.time.outputscale.item()
        variance = max(signal + self.likelihood.noise.item(), least_variance)
        if not correlated or signal < _LEAST_SHARE * variance:
            return white
        return replace(
            white,
            share=round(min(signal / variance, 1 - _LEAST_NOISE / 2), 5),
            length_scale=_rounded(self.space.lengthscale.item() * self.unit),
            time_scale=_rounded(self.time.base_kernel.lengthscale.item()),
            variance=_rounded(variance),
        )

    def _loss(self, sample: TrainingSet) -> torch.Tensor:
        """The negative log marginal likelihood, without its constant."""
        residuals, points = self._residuals(sample), self._scaled(sample.points)
        in_time = self.time(torch.from_numpy(sample.times - sample.times[0]).double()).to_dense()
        seen = residuals[0].isfinite()
        time, place = seen.nonzero().T
        dense = not seen.all() and len(time) <= MOST_DENSE_CELLS
        if seen.all():
            signal = operators.KroneckerProductLinearOperator(in_time, self._in_space(points))
        elif dense:
            signal = to_linear_operator(in_time[time][:, time] * self._in_space(points)[place][:, place])
        else:
            signal = self._interpolated(in_time, points, time, place)
        with settings.max_cholesky_size(len(time) * dense), settings.cg_tolerance(0.05), settings.num_trace_samples(6):
            covariance = signal.add_diagonal(self.likelihood.noise)
            misfit, log_determinant = covariance.inv_quad_logdet(residuals[:, seen].T, logdet=True)
        return (misfit + len(residuals) * log_determinant) / 2

    def _interpolated(
        self, in_time: torch.Tensor, points: torch.Tensor, time: torch.Tensor, place: torch.Tensor
    ) -> operators.LinearOperator:
        """Structured kernel interpolation: W (Kt ⊗ Kg) Wᵀ for a grid g. Few places are their own grid, exactly."""
        nodes, index, weight = points, place[:, None], torch.ones(len(place), 1, dtype=torch.float64)
        if len(points) > _GRID**2 and points.shape[1]:
            centred = points - points.mean(dim=0)
            flat = centred @ torch.linalg.svd(centred, full_matrices=False).Vh[:2].T  # the nearest plane
            axes = [_axis(float(along.min()), float(along.max())) for along in flat.T]
            nodes = torch.cartesian_prod(*axes)
            index, weight = Interpolation().interpolate(axes, flat[place])
        index = index + time[:, None] * len(nodes)
        on_grid = operators.KroneckerProductLinearOperator(in_time, self._in_space(nodes))
        return operators.InterpolatedLinearOperator(on_grid, index, weight, index, weight)

    def _in_space(self, points: torch.Tensor) -> torch.Tensor:
        return self.space(points).to_dense() if points.shape[1] else torch.eye(len(points)).double()

    def _scaled(self, points: Floats) -> torch.Tensor:
        return torch.from_numpy((points - self.origin) / self.unit)

    def _residuals(self, sample: TrainingSet) -> torch.Tensor:
        return torch.from_numpy(sample.scores) - self.mean(self._scaled(sample.points) / self.radius)


def _kernel(name: str, length_scale: float) -> gpytorch.kernels.Kernel:
    if name == "rbf":
        kernel = gpytorch.kernels.RBFKernel(lengthscale_constraint=_by_logarithm())
    else:
        kernel = gpytorch.kernels.MaternKernel(nu=1.5, lengthscale_constraint=_by_logarithm())
    kernel.lengthscale = length_scale
    return kernel


def _by_logarithm() -> Positive:
    return Positive(transform=torch.exp, inv_transform=torch.log)


def _axis(low: float, high: float) -> torch.Tensor:
    """Grid lines that leave cubic interpolation a margin on both sides."""
    step = max(high - low, 1.0) / (_GRID - 4)
    return low + step * (torch.arange(_GRID, dtype=torch.float64) - 1.5)


def _rounded(number: float) -> float:
    return float(f"{number:.3g}")
