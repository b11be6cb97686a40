"""Small feeds, and what a reader made of them."""

import csv
import io
from datetime import UTC, date, datetime, timedelta

import numpy as np

from streamscan.ingest.feed import Feed
from tests.feeds import settings_of

PLACES = ["00501", "São Paulo", "Zürich, Nord"]
HEADER = ["time", "location", "count"]
DAYS = [date(2020, 1, 1) + timedelta(days) for days in range(60)]
ROWS = [(day, place, (7 * i + 1301 * j) % 2500) for i, day in enumerate(DAYS) for j, place in enumerate(PLACES)]


def ms(*parts):
    return round(datetime(*parts, tzinfo=UTC).timestamp() * 1000)


RECORDS = sorted((ms(*day.timetuple()[:3]), count, "", place) for day, place, count in ROWS)


def as_csv(rows=ROWS, header=HEADER, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n", **dialect}).writerows([header, *rows])
    return text.getvalue()


def saved(folder, content, name="feed.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def rows_of(*batches):
    """(time, count, labels..., numbers...) for each record. NaN is None, so that rows compare equal."""
    return [
        tuple(None if cell != cell else cell for cell in row)
        for batch in batches
        for row in zip(
            batch.time.tolist(),
            batch.count.tolist(),
            *(labels.values() for labels in batch.labels.values()),
            *(numbers.tolist() for numbers in batch.numbers.values()),
            strict=True,
        )
    ]


def read(source, **keys):
    feed = Feed(source, settings_of(**keys))
    return rows_of(*feed.batches()), feed.tally


def outbreak_rows(days=120, spike=90):
    """Daily counts in three places, with a surge in the first."""
    counts = np.random.default_rng(0).poisson(20, (days, len(PLACES)))
    counts[spike, 0] += 150
    return [(DAYS[0] + timedelta(i), PLACES[j], int(count)) for (i, j), count in np.ndenumerate(counts)]
