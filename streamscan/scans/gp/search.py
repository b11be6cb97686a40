"""The best cluster over many neighbourhoods. A bound spares those that cannot beat the best so far.

The score is the LLR of this package's docstring (Herlands et al. 2018). Pulls have shape (streams, window, places).
"""

from dataclasses import dataclass

import numpy as np

from streamscan.arrays import Bools, Floats, Ints
from streamscan.jit import compiled
from streamscan.jit.vectors import largest_of, total_of
from streamscan.scans.gp.subsets import AUTO, METHODS, best_subset, rough_score

_PROMISING = 0.7  # `auto` searches in full wherever the bound is this share of the highest,
_CONTENDER = 0.7  # and elsewhere if a rough score is this share of the best


@dataclass(frozen=True)
class MeanShift:
    score: float
    shift: float
    """β, in normal scores."""
    stream: Ints
    time: Ints
    """Positions in the window, oldest first."""
    place: Ints
    """Together, the three list the cluster's cells."""


class ShiftSearch:
    """Neighbourhoods and their precisions, arranged once for any number of scans."""

    def __init__(self, members: Ints, precision: Floats, method: str, blocks: bool) -> None:
        """`members` is (centres, k), nearest first. `precision` is (centres, streams, k, window, k, window).

        With `blocks`, a place is in a cluster for all of the last d slices or for none, and every d is tried.
        """
        centres, streams, k, self.window = precision.shape[:4]
        self.members = np.ascontiguousarray(members)
        self.method = METHODS.index(method)
        self.blocks = blocks
        self._precisions = (
            list(_block_sums(precision))
            if blocks
            else [precision.reshape(centres, streams, k * self.window, k * self.window)]
        )
        self._slack = [_slack(view) for view in self._precisions]

    def raise_to_top(self, pull: Floats, size: Floats, least: float, top: Floats) -> None:
        """Lift each of `top` to the best score of its own scan. Shapes are (scans, streams, window, places).

        A neighbourhood's best subset counts only if its cells' `size` adds up to `least`.
        """
        for view in range(len(self._precisions)):
            _search(*self._arguments(view, pull, size), least, top)

    def best(self, pull: Floats, size: Floats, least: float, floor: float) -> MeanShift | None:
        """The best cluster that scores above `floor`, in one scan of shape (streams, window, places)."""
        found, top = None, np.array([floor])
        for view in range(len(self._precisions)):
            centre, chosen = _search(*self._arguments(view, pull[None], size[None]), least, top)
            if centre >= 0:
                cells = chosen.reshape(len(pull), self.members.shape[1], -1)
                if self.blocks:
                    cells = cells & (np.arange(self.window) >= self.window - 1 - view)
                stream, member, time = np.nonzero(cells)
                score, place = float(top[0]), self.members[centre, member]
                shift = 2 * score / float(pull[stream, time, place].sum())
                found = MeanShift(score, shift, stream, time, place)
        return found

    def _arguments(self, view: int, pull: Floats, size: Floats) -> tuple[Floats, Floats, Ints, Floats, Floats, int]:
        if self.blocks:
            pull, size = (cells[:, :, -1 - view :].sum(axis=2, keepdims=True) for cells in (pull, size))
        pull, size = (np.require(cells, requirements=["C", "W"]) for cells in (pull, size))  # one type to compile
        return pull, size, self.members, self._precisions[view], self._slack[view], self.method


def _block_sums(precision: Floats) -> Floats:
    """For each duration d, the precision between places summed over the last d slices."""
    window = precision.shape[3]
    return np.array([precision[:, :, :, -d:, :, -d:].sum(axis=(3, 5)) for d in range(1, window + 1)])


@compiled
def _slack(precision: Floats) -> Floats:
    """1/2d for each cell, where wᵀEw ≥ wᵀd for every subset. Then LLR(w) ≤ Σ max(a, 0)²/2d."""
    centres, streams, m, _ = precision.shape
    slack = np.empty((centres, streams * m))
    for centre in range(centres):
        for stream in range(streams):
            block = precision[centre, stream]
            unbounded = False
            for i in range(m):
                least = block[i, i]
                for j in range(m):
                    least += min(block[i, j], 0.0)
                slack[centre, stream * m + i] = 0.5 / least if least > 0 else 0.0
                unbounded |= least <= 0 < block[i, i]
            if unbounded:
                slack[centre, stream * m : (stream + 1) * m] = 1e100
    return slack


@compiled
def _gather(cells: Floats, members: Ints, centre: int, out: Floats) -> None:
    position = 0
    for stream in range(cells.shape[0]):
        for j in range(members.shape[1]):
            for time in range(cells.shape[1]):
                out[position] = cells[stream, time, members[centre, j]]
                position += 1


@compiled
def _search(
    pull: Floats,
    size: Floats,
    members: Ints,
    precision: Floats,
    slack: Floats,
    method: int,
    least: float,
    top: Floats,
) -> tuple[int, Bools]:
    """Updates `top`. Returns the centre and the cells of the last cluster that did so, or -1."""
    centres, cells = slack.shape
    pulls, sizes, bounds = np.empty(cells), np.empty(cells), np.empty(centres)
    best_centre, best_chosen = -1, np.zeros(cells, dtype=np.bool_)
    for scan in range(len(pull)):
        scan_pull, scan_size = pull[scan], size[scan]
        for centre in range(centres):
            _gather(scan_pull, members, centre, pulls)
            bound = 0.0
            for cell in range(cells):
                bound += max(pulls[cell], 0.0) ** 2 * slack[centre, cell]
            bounds[centre] = bound
        # The most promising neighbourhoods go first, to set a high bar for the rest.
        highest = largest_of(bounds, 0.0)
        for bar in (highest, _PROMISING * highest, 0.0):
            for centre in range(centres):
                if bounds[centre] < bar or bounds[centre] <= top[scan]:
                    continue
                bounds[centre] = 0.0
                _gather(scan_size, members, centre, sizes)
                if total_of(sizes) < least:
                    continue
                _gather(scan_pull, members, centre, pulls)
                if method == AUTO and bar == 0 and rough_score(pulls, precision[centre]) < _CONTENDER * top[scan]:
                    continue
                score, chosen = best_subset(pulls, precision[centre], method)
                for cell in range(cells):
                    sizes[cell] = sizes[cell] if chosen[cell] else 0.0
                if score > top[scan] * (1 + 1e-12) and total_of(sizes) >= least:
                    top[scan], best_centre, best_chosen = score, centre, chosen
    return best_centre, best_chosen
