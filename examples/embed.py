"""streamscan inside a Python program: a back-test of a table, and then the same monitor fed day by day."""

from datetime import date, timedelta

import numpy as np
import pyarrow as pa

import streamscan

CONFIG = {"name": "fever", "slice": "1d", "detectors": [{"kind": "burst", "by": ["location"]}]}


def visits() -> list[list[dict[str, object]]]:
    """For each of 120 days, a record from each of three clinics. One has an outbreak on the hundredth."""
    counts = np.random.default_rng(2).poisson(12, (120, 3))
    counts[99, 0] += 45
    return [
        [
            {"time": date(2024, 1, 1) + timedelta(day), "location": clinic, "count": int(count)}
            for clinic, count in zip(("harbour", "market", "university"), row, strict=True)
        ]
        for day, row in enumerate(counts)
    ]


def show(alerts: list[streamscan.Alert]) -> None:
    for alert in alerts:
        if alert.status == "open":
            print(alert.time, alert.summary)


def main() -> None:
    days = visits()

    # A pandas or polars frame, or a path, would do as well.
    show(streamscan.replay(pa.Table.from_pylist([record for day in days for record in day]), CONFIG))

    monitor = streamscan.Monitor(CONFIG)
    for records in days[:60]:
        show(monitor.feed(records))
    snapshot = monitor.snapshot()  # bytes, to keep wherever suits you

    monitor = streamscan.Monitor(CONFIG)
    monitor.restore(snapshot)
    for records in days[60:]:
        show(monitor.feed(records))
    show(monitor.finish())


if __name__ == "__main__":
    main()
