"""A kernel test of whether one kind of event leads another in space and time together.

With A and B the two kinds' counts by period and place, less what their margins explain, the statistic is

    Σ L(t, u) · A[t] K B[u]ᵀ

where K is a kernel on places and L a kernel on times that is zero unless t comes before u. This is HSIC between
place and time, taken over pairs of one event of each kind. Kinds that only share a map, or only share a calendar,
have all of that in their margins.
"""

from typing import Any

import numpy as np

from streamscan.arrays import Floats

_PERMUTATIONS = 499


def interaction(leading: Floats, following: Floats, kernel: Any, lead: int) -> Floats:
    """Entry (t, u) is what `leading`'s period t would add to the statistic if it stood at u.

    Counts have shape (periods, places), with NaN where missing. `kernel` is (places, places), dense or sparse.
    The statistic is the trace.
    """
    periods = np.arange(len(leading))
    lag = periods - periods[:, None]
    in_time = np.where((lag >= 1) & (lag <= lead), 1 - (lag - 1) / lead, 0.0)
    return (kernel @ _residuals(leading).T).T @ _residuals(following).T @ in_time.T


def leads_p_value(leading: Floats, following: Floats, kernel: Any, lead: int, rng: np.random.Generator) -> float:
    """The chance of so strong an interaction if `leading` had its own clusters, unrelated to `following`'s.

    Single events are not exchangeable when each kind clusters by itself, so times are permuted in blocks. Clusters
    that outlast a block would still narrow that null, so it is widened to the spread over circular shifts.
    """
    from scipy.special import gammaincc

    terms = interaction(leading, following, kernel, lead)
    count = len(terms)
    periods = np.arange(count)
    block = (periods + rng.integers(count, size=(_PERMUTATIONS, 1))) % count // (2 * lead)
    rank = np.take_along_axis(rng.random((_PERMUTATIONS, count)), block, axis=1)
    permuted = terms[np.argsort(rank, axis=1, kind="stable"), periods].sum(axis=1)
    shifts = np.arange(lead + 1, count - lead)[:, None]
    shifted = terms[(periods + shifts) % count, periods].sum(axis=1)
    if permuted.std() < 1e-12:
        return 1.0
    z = (np.trace(terms) - permuted.mean()) / max(permuted.std(), shifted.std())
    # A gamma tail with the permutations' skewness reaches the small p-values that many candidates call for.
    skewness = max(float(np.mean(((permuted - permuted.mean()) / permuted.std()) ** 3)), 0.05)
    shape = 4 / skewness**2
    return float(gammaincc(shape, max(0.0, shape + z * np.sqrt(shape))))


def _residuals(counts: Floats) -> Floats:
    """Counts less the product of their margins, scaled so that no busy place or period drowns the rest."""
    known = ~np.isnan(counts)
    counts = np.where(known, counts, 0.0)
    by_period = counts.sum(axis=1, keepdims=True)
    by_place = _ratio(counts.sum(axis=0), (known * by_period).sum(axis=0))
    expected = known * by_place * _ratio(by_period, (known * by_place).sum(axis=1, keepdims=True))
    residuals = _ratio(counts - expected, np.sqrt(by_place + by_place.mean()))
    size = np.linalg.norm(residuals, axis=1, keepdims=True)
    residuals = _ratio(residuals, np.where(size > 1e-9, size, 0.0))
    return residuals - residuals.mean(axis=0)


def _ratio(above: Floats, below: Floats) -> Floats:
    return above / np.where(below > 0, below, np.inf)
