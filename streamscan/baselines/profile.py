"""Turns counts by bin of a cycle into a multiplicative profile, keeping only what repeats."""

from collections.abc import Iterator, Sequence

import numpy as np

from streamscan.arrays import Floats, Ints

_TINY = 1e-12
_PSEUDO_EVENTS = 0.3  # per bin, so that a quiet hour is never impossible


def fit_profile(counts: Floats, flat: Floats, group: Ints, smoothers: Sequence[Floats], nuisance: int) -> Floats:
    """The profile of each series, shaped (bins, series) with mean one.

    `counts` and `flat`, the counts expected without a season, have shape (2, bins, series): odd and even cycles
    apart, so that their disagreement measures the noise. Each smoother in turn explains what the
    ones before left over: first for a whole stream, then for each series. The first `nuisance` of them belong to
    another profile, and are divided out again.
    """
    profile = np.empty(counts.shape[1:])
    for series in _streams_by_size(group):
        own = counts[..., series], flat[..., series]
        pooled_counts, pooled_flat = (array.sum(axis=-1, keepdims=True) for array in own)
        whole, kept = _stages(pooled_counts, pooled_flat, smoothers, nuisance)
        if series.shape[1] > 1:
            kept = kept * _stages(own[0], own[1] * whole, smoothers, nuisance)[1]
        floor = np.minimum(_PSEUDO_EVENTS / (pooled_flat.sum(axis=0) + _TINY), 0.1)
        profile[:, series] = np.maximum(kept, floor)
    return profile / profile.mean(axis=0)


def _streams_by_size(group: Ints) -> Iterator[Ints]:
    """The series of equally large streams, shaped (streams, members), so that many are fitted at once."""
    order = np.argsort(group, kind="stable")
    sizes = np.bincount(group)[group[order]]
    for size in np.unique(sizes).tolist():
        yield order[sizes == size].reshape(-1, size)


def _stages(counts: Floats, expected: Floats, smoothers: Sequence[Floats], nuisance: int) -> tuple[Floats, Floats]:
    """The product of every stage's factor, and that of the stages after the nuisance ones."""
    whole, kept = np.ones(counts.shape[1:]), np.ones(counts.shape[1:])
    for stage, smoother in enumerate(smoothers):
        factor = _shrunk_ratio(counts, expected * whole + _TINY, smoother)
        whole *= factor
        if stage >= nuisance:
            kept *= factor
    return whole, kept


def _shrunk_ratio(counts: Floats, expected: Floats, smoother: Floats) -> Floats:
    """Smoothed counts over smoothed expectations, pulled toward one by the share that is noise.

    Both have shape (2, bins, streams, members). No stream affects another.
    """
    observed, predicted = ((smoother @ x.reshape(2, len(smoother), -1)).reshape(x.shape) for x in (counts, expected))
    poisson = (smoother**2).sum() / smoother.sum()
    halves = observed / predicted - 1
    differences = (halves[0] - halves[1]) ** 2 / (1 / predicted).sum(axis=0)
    scatter = np.minimum(differences.mean(axis=0), 6 * np.median(differences, axis=0))
    # A spike or a holiday in one cycle is no season: both halves must bear a departure out.
    slack = 3 * np.sqrt(np.maximum(scatter, poisson) * np.maximum(observed, 1)) / predicted
    low, high = np.minimum((halves - slack).max(axis=0), 0), np.maximum((halves + slack).min(axis=0), 0)
    if (one_cycle := predicted.sum(axis=(1, 3)).min(axis=0) <= 1e-3).any():
        scatter[one_cycle] = poisson * _roughness(counts[:, :, one_cycle], expected[:, :, one_cycle])
        low[:, one_cycle], high[:, one_cycle] = -np.inf, np.inf
    scatter = np.maximum((scatter + np.median(scatter, axis=1, keepdims=True)) / 2, 0.7 * poisson)

    observed, predicted = observed.sum(axis=0), predicted.sum(axis=0)
    departure, noise = np.clip(observed / predicted - 1, low, high), scatter / predicted
    weight = 1 / (noise + 0.02) ** 2
    signal = np.maximum(0, np.average(departure**2 - noise, axis=(0, 2), weights=weight, keepdims=True))
    # A strong pattern of one series' own survives, however flat the others are.
    clear = 1 - 9 * scatter * np.maximum(observed, predicted) / np.maximum((departure * predicted) ** 2, _TINY**2)
    return 1 + departure * np.maximum(signal / (signal + noise), clear)


def _roughness(counts: Floats, expected: Floats) -> Floats:
    """The noise of a single cycle, in which neighbouring bins stand in for a second one."""
    flat = expected.sum(axis=0)
    ratio = counts.sum(axis=0) / flat
    steps = (ratio - np.roll(ratio, 1, axis=0)) ** 2 / (1 / flat + 1 / np.roll(flat, 1, axis=0))
    return 2 * np.median(steps, axis=0)


def circular_smoother(bins: int, width: float) -> Floats:
    """A triangular kernel about `width` bins wide, as a matrix. A width of one changes nothing."""
    lag = np.abs(np.arange(bins)[:, None] - np.arange(bins))
    return np.maximum(0, 1 - np.minimum(lag, bins - lag) / max(1.0, width))


def block_smoother(bins: int, blocks: int) -> Floats:
    """Sums within equal blocks of bins, as a matrix."""
    block = np.arange(bins) * blocks // bins
    return (block[:, None] == block).astype(np.float64)
