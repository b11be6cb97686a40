"""What numbers show about themselves: that they accumulate, or that they were worked out from others.

Rows are in order of series and then of time. NaN is a missing cell.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from streamscan.arrays import Bools, Floats, Ints

Verdict = Literal["yes", "maybe", "no"]

_FEWEST = 8  # rows that must agree before a likeness is more than luck
_WINDOWS = (3, 4, 5, 7, 14, 28)
_RATE_UNITS = (1, 100, 1000, 10_000, 100_000)
_MOST_SUBTOTALS = 40


def group_codes(columns: Sequence[Ints], rows: int) -> Ints:
    """A number for each distinct row of the columns."""
    codes = np.zeros(rows, dtype=np.int64)
    for column in columns:
        codes = np.unique(codes * rows + np.unique(column, return_inverse=True)[1], return_inverse=True)[1]
    return codes


def successions(series: Ints) -> Bools:
    """Shape (rows - 1,): whether the next row is of the same series."""
    return series[1:] == series[:-1]


def _pairs(values: Floats, series: Ints) -> tuple[Floats, Floats]:
    """Each value that has a next one in its series, and that next one."""
    known = np.isfinite(values)
    values, follows = values[known], successions(series[known])
    return values[:-1][follows], values[1:][follows]


def is_fixed(values: Floats, series: Ints) -> bool:
    before, after = _pairs(values, series)
    return len(before) >= _FEWEST and bool(np.mean(before == after) >= 0.99)


def accumulates(values: Floats, series: Ints) -> Verdict:
    """Counts fall about as often as they rise. Running totals fall only at a correction or a reset."""
    before, after = _pairs(values, series)
    rises, resets = int(np.sum(after > before)), int(np.sum(after < before / 2))
    corrections = int(np.sum(after < before)) - resets
    steps = len(before) / max(1, len(np.unique(series)))
    if rises < _FEWEST or steps < 4 or np.mean(before < 0) > 0.01 or corrections > rises / 8 or resets > rises / 5:
        return "no"
    # Steady growth can pass for a running total for a short while. But the noise of a count is at least its
    # square root, and that of a running total is only its step's.
    too_smooth = np.median((np.abs(after - before) / np.sqrt(np.maximum(after, 1)))[after != before]) < 1
    return "yes" if rises >= 20 and (too_smooth or (steps >= 50 and corrections <= rises / 20)) else "maybe"


def falls_often(values: Floats, series: Ints) -> bool:
    before, after = _pairs(values, series)
    return bool(np.sum(after < before) >= max(_FEWEST, np.sum(after > before) / 2))


def persistence(values: Floats, series: Ints) -> float:
    """Near 1 where each value is close to the last, as a temperature is, and near 0 where their order is random."""
    before, after = _pairs(values, series)
    known = np.isfinite(values)
    means = np.bincount(series[known], values[known]) / np.maximum(np.bincount(series[known]), 1)
    spread = np.abs(values[known] - means[series[known]]).sum() / max(1, known.sum())
    return 1 - float(np.abs(after - before).mean() / spread) / np.sqrt(2) if len(before) >= 20 and spread else 0.0


def is_steadier_than_counts(values: Floats, series: Ints) -> bool:
    """As a stock is, such as beds in use. Between two Poisson counts the squared difference is about their sum."""
    before, after = _pairs(values, series)
    steady = np.sum((after - before) ** 2) < np.sum(after + before) / 5
    return len(before) >= 20 and bool(before.mean() > 20 and steady)


def is_moving_average(values: Floats, of: Floats, series: Ints, rounding: float) -> bool:
    """Or a moving sum; trailing or centred."""
    sums = np.concatenate([[0], np.cumsum(np.nan_to_num(of))])
    for window in (window for window in _WINDOWS if window + _FEWEST < len(of)):
        moving = np.where(series[window - 1 :] == series[: 1 - window], sums[window:] - sums[:-window], np.nan)
        for lag in {window - 1, window // 2}:
            shown = values[lag : lag + len(moving)]
            if _agree(shown, moving / window, rounding) or _agree(shown, moving, rounding):
                return True
    return False


def is_multiple(values: Floats, of: Floats, series: Ints, rounding: float) -> bool:
    """By a factor for each series, as a rate per head is."""
    known = np.isfinite(values + of)
    values, of, series = values[known], of[known], series[known]
    factors = np.bincount(series, values) / np.maximum(np.bincount(series, of), 1e-9)
    return not is_fixed(of, series) and _agree(values, factors[series] * of, 1.5 * rounding)


def is_ratio(values: Floats, part: Floats, whole: Floats, rounding: float) -> bool:
    shares = np.divide(part, whole, out=np.full(len(part), np.nan), where=whole > 0)
    return not (shares > 1).mean() > 0.01 and any(_agree(values, unit * shares, rounding) for unit in _RATE_UNITS)


def _agree(shown: Floats, computed: Floats, rounding: float) -> bool:
    """To within rounding, where that is small beside how much they move."""
    known = np.isfinite(shown + computed) & (computed != 0)
    shown, computed = shown[known], computed[known]
    if len(shown) < _FEWEST or np.mean(np.abs(shown - computed) <= 1.01 * rounding + 1e-6 * computed) < 0.9:
        return False
    return bool(np.abs(np.diff(shown)).mean() > rounding)


class Sum(NamedTuple):
    column: int
    exact: bool
    """Otherwise it is a little more than the others, as when some cases have no known place."""


def find_sums(table: Floats) -> list[Sum]:
    """The columns of `table`, shaped (times, columns), that add up others: the grand total, and subtotals."""
    order = np.argsort(np.nansum(table, axis=0), kind="stable")
    found: list[Sum] = []
    for rank in range(max(2, len(order) - _MOST_SUBTOTALS), len(order)):
        rows = table[np.nan_to_num(table[:, order[rank]]) > 0]
        total = rows[:, order[rank]]
        smaller = [column for column in order[:rank] if column not in {known.column for known in found}]
        parts = np.nan_to_num(rows[:, smaller])
        if len(total) < _FEWEST:
            continue
        weights = [np.ones(len(smaller))]
        if len(smaller) <= min(len(total) / 2, 400):
            weights.append(_likely_parts(total[-1000:], parts[-1000:]))
        if any(w @ parts.any(axis=0) >= 2 and adds_up(total, parts @ w) for w in weights):
            found.append(Sum(int(order[rank]), exact=True))
        elif rank == len(order) - 1 and len(smaller) >= 3 and _nearly_adds_up(total, parts.sum(axis=1)):
            found.append(Sum(int(order[rank]), exact=False))
    return found


def _likely_parts(total: Floats, parts: Floats) -> Floats:
    """A weight of 0 or 1 for each, by least squares. The small ridge allows for parts that are all zero."""
    products = parts.T @ parts
    ridge = np.diag(1e-10 * products.diagonal() + 1e-6)
    return np.clip(np.rint(np.linalg.solve(products + ridge, parts.T @ total)), 0, 1)


def adds_up(total: Floats, parts: Floats) -> bool:
    """Far more closely than a place of that size would by chance."""
    total, parts = total[total > 0], parts[total > 0]
    if len(total) < _FEWEST or not np.ptp(total):
        return False
    rest = np.abs(total - parts)
    if np.mean(rest <= np.minimum(0.01 * total, 0.2 * np.sqrt(total))) >= 0.9:
        return True
    return bool(np.mean(rest <= 0.02 * total) >= 0.9 and _roughness(total - parts) < 0.05 * _roughness(total))


def _nearly_adds_up(total: Floats, parts: Floats) -> bool:
    """A large place that is unrelated to the others does not move with them so closely."""
    rest = total - parts
    return bool(np.mean((rest >= 0) & (rest <= 0.2 * total)) >= 0.9 and _roughness(rest) < 0.6 * _roughness(total))


def _roughness(values: Floats) -> float:
    """Second differences, since running totals and trends move together whatever they count."""
    return float(np.abs(np.diff(values, 2)).mean())
