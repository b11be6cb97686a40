"""Monitors whose saved state holds seasons. `python -m tests.core.saved_seasons` adds fixtures for a new format."""

import numpy as np

from streamscan.config.units import DAY, MINUTE, WEEK
from streamscan.state import FORMAT
from tests.core.saved_states import FIXTURES
from tests.feeds import monitor_of, panel_batch, scattered

PLACES = 3
BURST = [{"kind": "burst", "by": ["location"], "direction": "both"}]


def _office(step, slices):
    hour = np.arange(slices) * step / 3_600_000
    return 200 * np.exp(np.cos(2 * np.pi * hour / 24)) * np.where(hour // 24 % 7 >= 5, 0.5, 1)


_YEARS = 200 * np.exp(0.6 * np.cos(2 * np.pi * np.arange(360) / 52.18))
# The settings, the slice, the true mean, and how many slices come after the state is saved.
CASES = {
    "half-hours": ({"slice": "30m", "detectors": BURST}, 30 * MINUTE, _office(30 * MINUTE, 48 * 44), 48 * 9),
    "years": ({"slice": "1w", "baseline": {"season": ["year"]}, "detectors": BURST}, WEEK, _YEARS, 60),
    "boxcar": ({"baseline": {"kernel": "boxcar"}, "detectors": BURST}, DAY, _office(DAY, 160), 40),
    "given": ({"baseline": {"kind": "given"}, "detectors": BURST}, DAY, _office(DAY, 100), 40),
    "values": ({"measure": "value"}, DAY, _office(DAY, 160), 40),
}


def monitor(name):
    return monitor_of(scattered(PLACES), false_alarm_every="200y", **CASES[name][0])


def feed(name):
    """Before and after the state is saved. Five slices into the second part, p1 trebles."""
    _, step, mean, after = CASES[name]
    means = np.outer(mean, np.ones(PLACES))
    counts = np.random.default_rng(0).poisson(means)
    counts[5 - after, 1] *= 3
    batch = panel_batch(counts, step, value=counts, expected=means)
    return batch[: -after * PLACES], batch[-after * PLACES :]


if __name__ == "__main__":
    for case in CASES:
        saving = monitor(case)
        saving.feed(feed(case)[0])
        with (FIXTURES / f"format-{FORMAT}-{case}.snapshot").open("xb") as file:
            file.write(saving.snapshot())
