"""Exact marginalisation of missing cells. Both ways give the same answer; each is cheap where the other is not."""

import numpy as np
from scipy.linalg import cholesky, inv, solve_triangular

from streamscan.arrays import Bools, Floats, Ints

_CHUNK = 1 << 21  # numbers gathered at once


class FewMissing:
    """The precision of the observed cells o is Λoo − Λom Λmm⁻¹ Λmo, at a cost cubic in the missing cells m."""

    def __init__(self, missing: Bools, basis: Floats, gain: Floats, window: int) -> None:
        """`missing` is (slices, places). Λ[t, i, u, j] = Σp basis[i, p] gain[t, u, p] basis[j, p]."""
        self._times, places = np.nonzero(missing)
        self._rows = basis[places]
        among = np.empty((len(places), len(places)))
        for time in np.unique(self._times):
            then = self._times == time
            among[:, then] = (self._rows * gain[self._times, time]) @ self._rows[then].T
        self._root = cholesky(among, lower=True)
        reach = [(self._rows * gain[self._times, time]) @ basis.T for time in range(-window, 0)]
        self._reach = solve_triangular(self._root, np.hstack(reach), lower=True)

    def pull_correction(self, modes: Floats) -> Floats:
        """From the pull of complete histories, by (history, slice, mode), to (history, window × places)."""
        at_missing = np.empty((len(modes), len(self._rows)))
        for time in np.unique(self._times):
            then = self._times == time
            at_missing[:, then] = modes[:, time] @ self._rows[then].T
        return solve_triangular(self._root, at_missing.T, lower=True).T @ self._reach

    def precision_correction(self, cells: Ints) -> Floats:
        """`cells` is (centres, m): positions in the flattened window. Returns (centres, m, m)."""
        reach = np.ascontiguousarray(self._reach.T)
        correction = np.empty((*cells.shape, cells.shape[1]))
        step = max(1, _CHUNK // (cells.shape[1] * reach.shape[1]))
        for first in range(0, len(cells), step):
            rows = reach[cells[first : first + step]]
            correction[first : first + step] = rows @ rows.transpose(0, 2, 1)
        return correction


class FewPresent:
    """Inverts the covariance of the observed cells, at a cost cubic in their number."""

    def __init__(self, present: Bools, in_time: Floats, in_space: Floats, noise: float, window: int) -> None:
        self._times, self._places = times, places = np.nonzero(present)
        covariance = in_time[np.ix_(times, times)] * in_space[np.ix_(places, places)]
        # A last row and column of zeros stands for every missing cell.
        self._inverse = np.pad(inv(covariance + noise * np.eye(len(times))), (0, 1))
        position = np.full(present.shape, -1)
        position[present] = np.arange(len(times))
        self._position = position[-window:].ravel()

    def pull(self, histories: Floats) -> Floats:
        """From (..., slices, places) to (..., window × places)."""
        return (histories[..., self._times, self._places] @ self._inverse[:-1])[..., self._position]

    def precision(self, cells: Ints) -> Floats:
        rows = self._position[cells]
        return self._inverse[rows[:, :, None], rows[:, None, :]]
