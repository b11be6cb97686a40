"""What one stream's process says of the window, given a rolling history: the pull a = Λ(y − m) and blocks of Λ.

In the eigenbasis of the spatial kernel the history falls apart into one short series per mode. A slice is projected
onto that basis, each mode is multiplied by its own small inverse, and the window is projected back.
"""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamscan.arrays import Bools, Floats, Ints
from streamscan.detectors.gp.missing import FewMissing, FewPresent
from streamscan.detectors.gp.model import Model
from streamscan.jit import compiled

_PAIRS_AT_ONCE = 64
_FEW_ROWS = 4  # for which a matrix product spends most of its time on copying the basis


class Posterior:
    """It keeps only what can be rebuilt bit for bit from the model and the history, so nothing can drift."""

    def __init__(self, model: Model, points: Floats, members: Ints, window: int) -> None:
        """`points` is (places, dimensions), and `members` (centres, k) lists the neighbourhoods."""
        self.model = model
        self.points = points
        self.members = members
        self.window = window
        self.mean = model.mean(points)
        # The cells of each neighbourhood, place by place, as positions in the flattened window.
        self._cells = (members[:, :, None] + len(points) * np.arange(window)).reshape(len(members), -1)
        self._present: Bools = np.zeros((0, 0), dtype=bool)
        self._slices: Bools = np.zeros(0, dtype=bool)
        self._gaps: FewMissing | FewPresent | None = None
        self._context = self._context_modes = np.zeros((0, len(points)))

    def condition(self, present: Bools) -> Floats:
        """Declare which cells of the history (slices, places) are observed, before asking for pulls.

        Returns each neighbourhood's precision, shaped (centres, k, window, k, window).
        """
        self._present, self._gaps = present, None
        slices = present.sum(axis=1) > 0
        missing = ~present & slices[:, None]
        seen = present[-self.window :].ravel()[self._cells]
        if not self.model.share or not slices.any():
            precision = seen[:, :, None] * np.eye(seen.shape[1]) / self.model.noise
        elif missing.sum() > present.sum():
            in_time = self.model.signal * self.model.in_time(len(present))
            in_space = self.model.in_space(self.points)
            self._gaps = FewPresent(present, in_time, in_space, self.model.noise, self.window)
            precision = self._gaps.precision(self._cells)
        else:
            if not np.array_equal(slices, self._slices):
                self._factor(slices)
            precision = self._complete
            if missing.any():
                self._gaps = FewMissing(missing, self._spectrum[1], self._gain, self.window)
                precision = precision - self._gaps.precision_correction(self._cells)
                precision *= seen[:, :, None] & seen[:, None, :]
        return precision.reshape(len(self.members), *(self.members.shape[1], self.window) * 2)

    def pull(self, history: Floats) -> Floats:
        """From (slices, places), NaN where missing, to (window, places)."""
        centred = np.where(self._present, history - self.mean, 0.0)
        if not self._uses_modes:
            return self._plain_pulls(centred[None])[0, 0]
        basis, context = self._spectrum[1], centred[: -self.window]
        kept = self._context_modes  # a slice that has left the window is projected once
        if not np.array_equal(context, self._context):
            kept = kept[1:] if np.array_equal(context[:-1], self._context[1:]) else context[:0]
        modes = np.vstack([kept, _project(centred[len(kept) :], basis)])
        self._context, self._context_modes = context, modes[: len(context)]
        return self._modal_pulls(modes[None])[0, 0]

    def pulls(self, paths: Floats) -> Floats:
        """From complete paths (runs, slices, places) to the pull of every history along them, with the
        declared cells missing: (runs, histories, window, places)."""
        centred = paths - self.mean
        if not self._uses_modes:
            return self._plain_pulls(centred)
        return self._modal_pulls(_rows_times(centred, self._spectrum[1]))

    def draw(self, rng: np.random.Generator, runs: int, slices: int) -> Floats:
        """Paths of the process without its mean, shaped (runs, slices, places).

        The covariance's symmetric root is unique. Its eigenvectors are not: they change with the number of threads.
        """
        noise = rng.standard_normal((runs, slices, len(self.points)))
        if not self.model.share:
            return noise * self.model.noise**0.5
        in_space, basis = self._spectrum
        in_time, temporal = _eigen(self.model.in_time(slices))
        spread = np.sqrt(self.model.signal * np.outer(in_time, in_space) + self.model.noise)
        modes = temporal.T @ _rows_times(noise, basis)
        return _project_back(temporal @ (modes * spread), basis)

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        return _eigen(self.model.in_space(self.points))

    @property
    def _uses_modes(self) -> bool:
        return bool(self.model.share and self._present.any()) and not isinstance(self._gaps, FewPresent)

    def _factor(self, slices: Bools) -> None:
        """The inverse for each mode, and the precision blocks, when only whole slices are missing."""
        in_space, basis = self._spectrum
        in_time, vectors = _eigen(self.model.in_time(len(slices))[np.ix_(slices, slices)])
        temporal = np.zeros((len(slices), len(in_time)))
        temporal[slices] = vectors
        variance = self.model.signal * np.outer(in_time, in_space) + self.model.noise
        self._slices, self._gain = slices, (temporal[:, None] * temporal) @ (1 / variance)

        # Neighbourhoods overlap, so work out each pair of places once.
        left, right = self.members[:, :, None], self.members[:, None, :]
        pairs, pair = np.unique(np.minimum(left, right) * len(basis) + np.maximum(left, right), return_inverse=True)
        gain = self._gain[-self.window :, -self.window :].reshape(-1, len(basis)).T
        chunks = np.array_split(pairs, 1 + len(pairs) // _PAIRS_AT_ONCE)
        values = np.vstack([(basis[some // len(basis)] * basis[some % len(basis)]) @ gain for some in chunks])
        blocks = values.reshape(-1, self.window, self.window)[pair].transpose(0, 1, 3, 2, 4)
        self._complete = blocks.reshape(*self._cells.shape, -1)

    def _plain_pulls(self, paths: Floats) -> Floats:
        histories = sliding_window_view(paths, len(self._present), axis=1).swapaxes(2, 3)
        if isinstance(self._gaps, FewPresent):
            return self._gaps.pull(histories).reshape(*histories.shape[:2], self.window, -1)
        return histories[:, :, -self.window :] * self._present[-self.window :] / self.model.noise

    def _modal_pulls(self, modes: Floats) -> Floats:
        histories = sliding_window_view(modes, len(self._present), axis=1).swapaxes(2, 3)
        gain = self._gain if self._gaps else self._gain[-self.window :]
        weighted = np.einsum("tup,rhup->rhtp", gain, histories)
        pulls = _project_back(weighted[:, :, -self.window :], self._spectrum[1])
        if isinstance(self._gaps, FewMissing):
            pulls -= self._gaps.pull_correction(weighted.reshape(-1, *weighted.shape[2:])).reshape(pulls.shape)
            pulls *= self._present[-self.window :]
        return pulls


def _eigen(correlation: Floats) -> tuple[Floats, Floats]:
    values, vectors = np.linalg.eigh(correlation)
    return np.maximum(values, 0.0), vectors


@compiled
def _project(rows: Floats, basis: Floats) -> Floats:
    """rows @ basis in one pass over the basis. No row's bits depend on the others, so a restart gets the same."""
    modes = np.zeros(rows.shape)
    for place in range(0, len(basis), 2):
        other = min(place + 1, len(basis) - 1)  # two at a time halves the stores
        for row in range(len(rows)):
            weight, other_weight = rows[row, place], rows[row, other] * (other > place)
            for mode in range(len(basis)):
                modes[row, mode] += weight * basis[place, mode] + other_weight * basis[other, mode]
    return modes


def _project_back(modes: Floats, basis: Floats) -> Floats:
    rows = modes.reshape(-1, len(basis))
    if len(rows) > _FEW_ROWS:
        return _rows_times(modes, basis.T)
    return np.vecdot(basis[:, None], rows).T.reshape(modes.shape)


def _rows_times(rows: Floats, matrix: Floats) -> Floats:
    """One large product, where `@` would make many small ones."""
    return (rows.reshape(-1, rows.shape[-1]) @ matrix).reshape(rows.shape)
