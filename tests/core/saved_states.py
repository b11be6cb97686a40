"""The monitor behind the fixtures of saved state. `python -m tests.core.saved_states` adds one for a new format."""

from pathlib import Path

import numpy as np

from streamscan.config.kinds import BUILT_IN
from streamscan.config.units import DAY
from streamscan.state import FORMAT
from tests.case_feeds import ATTRIBUTES, planted, quiet_cases
from tests.feeds import MONDAY, monitor_of, scattered

FIXTURES = Path(__file__).parent / "fixtures"
SAVED_AT = MONDAY + 62 * DAY


def monitor():
    options = {"subgroup": {"attributes": ATTRIBUTES}, "gap": {"by": ["location"]}}
    return monitor_of(
        scattered(8), false_alarm_every="40d", detectors=[{"kind": kind, **options.get(kind, {})} for kind in BUILT_IN]
    )


def feed():
    """An outbreak at p2 is live when the state is saved. Afterwards there is one at p6, and a silence at p4."""
    counts = np.random.default_rng(0).poisson(8, (90, 8))
    counts[80:, 4] = 0
    batch = planted(quiet_cases(counts), np.full(150, MONDAY + 61 * DAY), location="p2", text="violet tongue humming")
    return planted(batch, np.full(150, MONDAY + 85 * DAY), location="p6", text="silver freckles sneezing")


if __name__ == "__main__":
    saving = monitor()
    saving.feed(feed()[feed().time <= SAVED_AT])
    with (FIXTURES / f"format-{FORMAT}.snapshot").open("xb") as file:  # a released fixture is never rewritten
        file.write(saving.snapshot())
