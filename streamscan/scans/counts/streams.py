"""Subsets of streams and places together (Neill, McFowland and Zheng 2013).

Burkom's scan pools the chosen streams under one relative risk. Kulldorff's gives each stream its own risk and
adds their scores. A `Block` holds counts, baselines and sizes, with shape (3, streams, places).
"""

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.jit import compiled
from streamscan.scans.ltss import ltss
from streamscan.scans.scores import Rule, log_ratio, qualifies, slopes

Block = Floats
Found = tuple[float, Ints, Ints]
"""A score with its streams and places."""

RESTARTS = 24
_TRIAL_STARTS, _HOPELESS = 4, 0.7
# Random subsets from sparse to dense. They never change, so that a search depends on its data alone.
_STARTS = np.random.default_rng(0).random((2 * RESTARTS, 251)) < np.tile([0.1, 0.25, 0.5, 0.8], RESTARTS // 2)[:, None]


@compiled
def over_streams(sums: Floats, totals: Floats, rule: Rule, separate: bool) -> tuple[float, Ints]:
    """The score and the affected streams of one set of places, from its sums (3, streams)."""
    return _each_stream(sums, totals, rule) if separate else ltss(sums[0], sums[1], sums[2], rule)


@compiled
def _each_stream(sums: Floats, totals: Floats, rule: Rule) -> tuple[float, Ints]:
    streams, found = np.empty(len(totals), dtype=np.int64), 0
    value = count = baseline = size = 0.0
    for stream in range(len(totals)):
        part = log_ratio(sums[0, stream], sums[1, stream], totals[stream], rule)
        if part > 0:
            streams[found] = stream
            found += 1
            value += part
            count, baseline, size = count + sums[0, stream], baseline + sums[1, stream], size + sums[2, stream]
    return (value if qualifies(count, baseline, size, rule) else 0.0), streams[:found]


@compiled
def transposed(block: Block) -> Block:
    turned = np.empty((3, block.shape[2], block.shape[1]))
    for part, row, column in np.ndindex(block.shape):
        turned[part, column, row] = block[part, row, column]
    return turned


@compiled
def add_rows(block: Block, rows: Ints, sums: Floats) -> None:
    """Set `sums` (3, columns) to the total of the given rows."""
    for part in range(3):
        for column in range(block.shape[2]):
            total = 0.0
            for row in rows:
                total += block[part, row, column]
            sums[part, column] = total


@compiled
def nobody() -> Ints:
    return np.empty(0, dtype=np.int64)


@compiled
def rows_of(mask: int) -> Ints:
    """The positions of a number's set bits."""
    rows, found, row = np.empty(63, dtype=np.int64), 0, 0
    while mask >> row:
        rows[found] = row
        found += mask >> row & 1
        row += 1
    return rows[:found]


@compiled
def every_row_set(block: Block, totals: Floats, rule: Rule, separate: bool) -> Found:
    """Exact: try each subset of rows, and choose the columns for it in linear time.

    With streams as rows this is the paper's FN, and with places as rows its NF.
    """
    sums = np.empty((3, block.shape[2]))
    best, best_rows, best_columns = 0.0, nobody(), nobody()
    for mask in range(1, 1 << block.shape[1]):
        rows = rows_of(mask)
        add_rows(block, rows, sums)
        value, columns = over_streams(sums, totals, rule, separate)
        if value > best:
            best, best_rows, best_columns = value, rows, columns
    return best, best_rows, best_columns


@compiled
def _start(restart: int, size: int) -> Ints:
    members, found = np.empty(size, dtype=np.int64), 0
    for member in range(size):
        if member == restart % size or _STARTS[restart, member % _STARTS.shape[1]]:
            members[found] = member
            found += 1
    return members[:found]


@compiled
def alternate_pooled(block: Block, rule: Rule, rival: float) -> Found:
    """FF: the best places for the streams, then the best streams for those places, until neither improves.

    Gives up after a few starts that come nowhere near `rival`, the best score elsewhere.
    """
    turned, by_place, by_stream = transposed(block), np.empty((3, block.shape[2])), np.empty((3, block.shape[1]))
    best, best_streams, best_places = 0.0, nobody(), nobody()
    for restart in range(RESTARTS):
        if restart == _TRIAL_STARTS and best < _HOPELESS * rival:
            break
        streams, reached = _start(restart, block.shape[1]), 0.0
        while True:
            add_rows(block, streams, by_place)
            value, places = ltss(by_place[0], by_place[1], by_place[2], rule)
            if value <= reached * (1 + 1e-12):
                break
            add_rows(turned, places, by_stream)
            reached, streams = ltss(by_stream[0], by_stream[1], by_stream[2], rule)
            if reached > best:
                best, best_streams, best_places = reached, streams, places
            if reached <= value * (1 + 1e-12):
                break
    return best, best_streams, best_places


@compiled
def alternate_separate(block: Block, totals: Floats, rule: Rule, rival: float) -> Found:
    """FK: each stream's risk in the places, then every place that gains at those risks, until neither improves."""
    _, stream_count, place_count = block.shape
    turned, sums, gains = transposed(block), np.empty((3, stream_count)), np.empty(place_count)
    best, best_streams, best_places = 0.0, nobody(), nobody()
    for restart in range(-stream_count, len(_STARTS)):
        if restart == _TRIAL_STARTS and best < _HOPELESS * rival:
            break
        if restart < 0:  # first from each stream's own best places
            places = ltss(block[0, restart], block[1, restart], block[2, restart], rule)[1]
        else:
            places = _start(restart, place_count) if restart % 2 else np.full(1, restart // 2 % place_count)
        reached = 0.0
        while True:
            add_rows(turned, places, sums)
            value, streams = _each_stream(sums, totals, rule)
            if value > best:
                best, best_streams, best_places = value, streams, places
            gains[:], unconstrained = 0.0, 0.0
            for stream in streams:
                unconstrained += log_ratio(sums[0, stream], sums[1, stream], totals[stream], rule)
                by_count, by_baseline = slopes(sums[0, stream], sums[1, stream], totals[stream], rule)
                for place in range(place_count):
                    gains[place] += by_count * block[0, stream, place] + by_baseline * block[1, stream, place]
            if unconstrained <= reached * (1 + 1e-12):
                break
            reached, places = unconstrained, positive(gains)
    return best, best_streams, best_places


@compiled
def positive(values: Floats) -> Ints:
    """The positions of the values above zero."""
    positions, found = np.empty(len(values), dtype=np.int64), 0
    for position in range(len(values)):
        positions[found] = position
        found += values[position] > 0
    return positions[:found]
