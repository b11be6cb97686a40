"""Linear-time subset scanning (Neill 2012): the best of all 2ⁿ subsets is among the n top-ranked ones.

For a score that is convex in the summed count C and baseline B, order the n elements by count / baseline. The best
subset is then {1, ..., j} for some j, so one sort and one pass find it.
"""

import math

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.jit import compiled
from streamscan.scans.scores import Rule, score


@compiled
def ltss(counts: Floats, baselines: Floats, sizes: Floats, rule: Rule) -> tuple[float, Ints]:
    """The best subset's score and members. All arrays have shape (n,); `sizes` is as in `qualifies`.

    Exact, unless that subset fails `min_count` or `min_ratio`: then it is the best top-ranked one that passes.

    >>> counts = np.array([9.0, 1.0, 7.0])
    >>> ltss(counts, np.full(3, 2.0), counts, Rule())[1].tolist()
    [0, 2]
    """
    order = _ranked(counts, baselines, rule)
    count = baseline = size = best = 0.0
    length = 0
    for rank, member in enumerate(order):
        count += counts[member]
        baseline += baselines[member]
        size += sizes[member]
        value = score(count, baseline, size, rule)
        if value > best:
            best, length = value, rank + 1
    return best, order[:length]


@compiled
def _ranked(counts: Floats, baselines: Floats, rule: Rule) -> Ints:
    """Those that could belong, by their ratio of count to baseline, most extreme first."""
    order, keys = np.empty(len(counts), dtype=np.int64), np.empty(len(counts))
    # Against a fixed total, even an ordinary member can sharpen the contrast with the rest.
    take_all = rule.total < math.inf
    found = 0
    for member in range(len(counts)):
        if baselines[member] > 0 and (take_all or rule.sign * (counts[member] - baselines[member]) > 0):
            order[found], keys[found] = member, -rule.sign * counts[member] / baselines[member]
            found += 1
    sort_together(keys[:found], order)
    return order[:found]


@compiled
def sort_together(keys: Floats, members: Ints) -> None:
    """Shell sort in place, by rising key. On a few members it is a plain insertion sort, and it compiles quickly."""
    gap = 1
    while 12 * gap < len(keys):
        gap = 3 * gap + 1
    while gap:
        for end in range(gap, len(keys)):
            key, member, slot = keys[end], members[end], end
            while slot >= gap and keys[slot - gap] > key:
                keys[slot], members[slot] = keys[slot - gap], members[slot - gap]
                slot -= gap
            keys[slot], members[slot] = key, member
        gap //= 3
