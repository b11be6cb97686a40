"""How much of the noise is shared by nearby places and by the streams of one place.

Weather and contagion move neighbours together, so a null of independent cells would cry wolf. The noise factors
of quiet copies keep their gamma distributions and get this correlation through a Gaussian copula.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from streamscan.arrays import Floats
from streamscan.baselines.spatial import Expectation
from streamscan.jit import compiled
from streamscan.state import Stateful
from streamscan.timeline.places import Places

_RANKS = (1, 2, 4, 7, 11, 16)  # the neighbours that each place is compared with
_SCALES = 2.0 ** np.arange(-1, 5.5, 0.5)  # length scales tried, in units of the usual gap between places
_MEMORY = 1000
_LARGEST_RESIDUAL = 4.0
_WAVES = 48
_SAMPLE = 200  # places, for the mean of a kernel over all pairs
_LEAST_LEFT = 0.25  # what centring leaves of a very wide field is not blown up beyond this
_VARIANCES = np.geomspace(1e-6, 100, 160)
_NORMALS = np.linspace(-6, 6, 121)


@dataclass(frozen=True)
class CorrelatedExpectation(Expectation):
    points: Floats
    """Shape (places, dimensions), in length scales."""
    between_places: float
    """The correlation at no distance. It falls as exp(-distance² / 2)."""
    between_streams: float
    centred: bool = False
    """Whether expectations follow each slice's total, which takes up whatever all places share."""

    def draw(self, rng: np.random.Generator, runs: int, length: int) -> tuple[Floats, Floats]:
        expected = self.expected[np.arange(-length, 0) % len(self.expected)]
        normals = self._field(rng, runs * (length + 1)).reshape(runs, length + 1, *self.drift.shape)
        means = expected * _as_gamma(normals[:, :1], self.drift) * _as_gamma(normals[:, 1:], self.dispersion)
        return rng.poisson(means).astype(np.float64), expected

    def _field(self, rng: np.random.Generator, count: int) -> Floats:
        """Standard normals (count, streams, places). The smooth part is a sum of random waves."""
        streams, places = self.drift.shape
        shape = count, streams + (streams > 1)
        field = rng.standard_normal((*shape, places))
        if self.between_places:
            # einsum, since BLAS would start threads, which stall on a busy machine and change the last bits.
            phases = np.einsum("wd,pd->wp", rng.standard_normal((_WAVES, self.points.shape[1])), self.points)
            waves = np.concatenate([np.cos(phases), np.sin(phases)]) / math.sqrt(_WAVES)
            correlation = self.between_places
            if self.centred:
                waves -= waves.mean(axis=1, keepdims=True)
                left = max(float((waves**2).sum()) / places, 1e-12)
                waves /= math.sqrt(left)
                correlation *= min(1.0, left / _LEAST_LEFT)
            smooth = np.einsum("cw,wp->cp", rng.standard_normal((math.prod(shape), 2 * _WAVES)), waves)
            field = _blend(field, smooth.reshape(field.shape), correlation)
        return _blend(field[:, 1:], field[:, :1], self.between_streams) if streams > 1 else field


class Correlation(Stateful):
    """Least squares on products of residuals: E[z z'] is the correlation times both cells' loadings."""

    saved = ("sums", "gap")

    def __init__(self, centred: bool) -> None:
        self.centred = centred
        # Per length scale, and last for streams: Σ xy, Σ x², and the sum of each slice's Σ xy squared.
        self.sums = np.zeros((3, len(_SCALES) + 1))
        self.gap = 0.0
        self._points, self._partners = np.zeros((0, 2)), np.zeros((0, 0), dtype=np.int64)
        self._kernels = np.zeros((len(_SCALES), 0))

    def locate(self, places: Places) -> None:
        """Call whenever the places change."""
        self._points = places.points() if places.has_coordinates else np.zeros((len(places), 2))
        members = places.neighbourhoods(_RANKS[-1] + 1).members
        self._partners = members[:, [rank for rank in _RANKS if rank < members.shape[1]]]
        self._distances = np.linalg.norm(self._points[:, None] - self._points[self._partners], axis=2)
        self._kernels = np.zeros((len(_SCALES), 0))

    def learn(self, expectation: Expectation) -> None:
        """From the newest slice."""
        counts, expected = expectation.counts[-1], expectation.expected[-1]
        excess = (expectation.dispersion + expectation.drift) * expected
        residual = (counts - expected) / np.sqrt(np.maximum(expected, 1e-300) * (1 + excess))
        loading = np.sqrt(excess / (1 + excess))
        signal, weight = loading * np.clip(residual, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL), loading**2
        kernels = self._pair_kernels()

        def moments(values: Floats, power: int) -> Floats:
            pairs = (values[:, :, None] * values[:, self._partners]).sum(axis=0)
            streams = (values.sum(axis=0) ** 2 - (values**2).sum(axis=0)).sum() / 2
            return np.append(np.einsum("sp,p->s", kernels**power, pairs.ravel()), streams)

        products = moments(signal, 1)
        self.sums = (1 - 1 / _MEMORY) * self.sums + [products, moments(weight, 2), products**2]

    def applied_to(self, expectation: Expectation) -> Expectation:
        products, weights, squares = self.sums
        # A correlation is believed as far as it stands out from its own standard error.
        belief = np.maximum(0, 1 - 3 * squares / np.maximum(products**2, 1e-300))
        fitted = np.clip(belief * products / np.maximum(weights, 1e-300), 0, 1)
        scale = int(np.argmax((fitted * (2 * products - fitted * weights))[:-1]))
        if not fitted[scale] and not fitted[-1]:
            return expectation
        points = self._points / (_SCALES[scale] * (self.gap or 1))
        return CorrelatedExpectation(
            **vars(expectation),
            points=points,
            between_places=fitted[scale],
            between_streams=fitted[-1],
            centred=self.centred,
        )

    def _pair_kernels(self) -> Floats:
        """Shape (scales, pairs)."""
        if not self._kernels.size and self._distances.size:
            apart = self._distances[self._distances > 0]
            self.gap = self.gap or (float(np.quantile(apart, 0.1)) if len(apart) else 1.0)
            self._kernels = self._kernel(self._distances)
            if self.centred:
                sample = self._points[:: math.ceil(len(self._points) / _SAMPLE)]
                shared = self._kernel(np.linalg.norm(sample[:, None] - sample, axis=2)).mean(axis=1, keepdims=True)
                self._kernels = (self._kernels - shared) / np.maximum(1 - shared, _LEAST_LEFT)
        return self._kernels

    def _kernel(self, distances: Floats) -> Floats:
        return np.exp(-0.5 * np.minimum(distances.ravel() / (_SCALES[:, None] * self.gap), 10) ** 2)


def _blend(own: Floats, shared: Floats, correlation: float) -> Floats:
    return math.sqrt(1 - correlation) * own + math.sqrt(correlation) * shared


@cache
def _quantiles() -> Floats:
    """Of gamma distributions with mean one, by variance and normal score."""
    from scipy.special import gammainccinv, ndtr

    return gammainccinv(1 / _VARIANCES[:, None], ndtr(-_NORMALS)) * _VARIANCES[:, None]


def _as_gamma(normals: Floats, variance: Floats) -> Floats:
    """Factors with mean one and the given variance, at the same quantiles as `normals`."""
    rows = np.interp(variance.ravel(), _VARIANCES, np.arange(len(_VARIANCES)))
    flat = np.ascontiguousarray(normals).reshape(-1, variance.size)
    return _look_up(flat, _quantiles(), np.minimum(rows, len(_VARIANCES) - 1.001)).reshape(normals.shape)


@compiled
def _look_up(normals: Floats, table: Floats, rows: Floats) -> Floats:
    """Bilinear interpolation, with a fractional row for each cell."""
    factors, step = np.empty_like(normals), _NORMALS[1] - _NORMALS[0]
    for copy, cell in np.ndindex(normals.shape):
        position = min(max((normals[copy, cell] - _NORMALS[0]) / step, 0.0), len(_NORMALS) - 1.001)
        row, column = int(rows[cell]), int(position)
        down, across = rows[cell] - row, position - column
        left = table[row, column] * (1 - down) + table[row + 1, column] * down
        right = table[row, column + 1] * (1 - down) + table[row + 1, column + 1] * down
        factors[copy, cell] = left + across * (right - left)
    return factors
