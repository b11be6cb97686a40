"""P-values of a single analysis, from the top scores of its replicates.

standard     (1 + replicates that score at least as high) / (1 + replicates) (Dwass 1957)
sequential   stops once h replicates have, and is then h / replicates so far (Besag and Clifford 1991)
gumbel       the upper tail of a Gumbel law with the replicates' mean and variance (Abrams, Kleinman, Kulldorff 2010)
"""

import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from streamscan.arrays import Bools, Floats

_TIE = 1e-9  # a replicate this close to a score ties with it, and a tie counts against it


@dataclass(frozen=True)
class Maxima:
    scores: Floats
    stopped_early: bool = False

    def reaching(self, score: float) -> int:
        return int(np.count_nonzero(_reach(self.scores, score)))

    def p_value(self, score: float, gumbel: bool = False) -> float:
        """Replicates that all score the same show no tail for a Gumbel law to follow."""
        if not gumbel or np.ptp(self.scores) < _TIE:
            extra = not self.stopped_early
            return (self.reaching(score) + extra) / (len(self.scores) + extra)
        scale = float(self.scores.std(ddof=1)) * math.sqrt(6) / math.pi
        mode = float(self.scores.mean()) - np.euler_gamma * scale
        return max(-math.expm1(-math.exp(min((mode - score) / scale, 700))), 1e-300)


def simulate(
    draw: Callable[[int, int], Floats],
    count: int,
    batch: int,
    threads: int = 1,
    stop: tuple[float, int] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Maxima:
    """`draw(first, size)` gives those replicates' top scores, and must seed itself from `first`.

    With `stop`, a score and a number, the simulation ends at the replicate that is that many to reach the score.
    Batches are taken in order, so the result does not depend on `threads`.
    """
    scores, reached = np.empty(count), 0
    starts = range(0, count, batch)
    running: deque[Future[Floats]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for number, first in enumerate(starts):
            for start in starts[number + len(running) : number + threads]:
                running.append(pool.submit(draw, start, min(batch, count - start)))
            scores[first : first + batch] = running.popleft().result()
            if stop:
                reaching = first + np.flatnonzero(_reach(scores[first : min(first + batch, count - 1)], stop[0]))
                if reached + len(reaching) >= stop[1]:
                    return Maxima(scores[: reaching[stop[1] - reached - 1] + 1], stopped_early=True)
                reached += len(reaching)
            if progress:
                progress(min(first + batch, count), count)
    return Maxima(scores)


def _reach(scores: Floats, score: float) -> Bools:
    return scores >= score - _TIE * max(score, 1)
