"""The tests that every detector must pass, whether it is built in or a plug-in."""

import json
from collections.abc import Iterable
from functools import cache
from typing import Any, ClassVar

import numpy as np

from streamscan.alerts.alert import Alert
from streamscan.config.load import load_config
from streamscan.config.units import DAY
from streamscan.ingest.batch import Batch, Labels
from streamscan.ingest.geography import Geography
from streamscan.monitor.core import MonitorCore

_DAYS, _PLACES, _ONSET = 72, 12, 60
_START = int(np.datetime64("2020-01-06", "ms").astype(np.int64))
_WORDS = "fever cough headache nausea rash dizzy fall sprain burn chest back pain sore throat ankle wrist".split()  # noqa: SIM905


@cache
def _feed() -> Batch:
    """Daily cases in two streams, the second starting late. p7 has missing cells, p5 a silence and p2 an outbreak."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(6, (_DAYS, 2, _PLACES))
    counts[:10, 1], counts[_ONSET : _ONSET + 4, :, 5] = 0, 0
    cells = np.repeat(np.indices(counts.shape).reshape(3, -1), counts.ravel(), axis=1)
    outbreak = np.repeat([[_ONSET, _ONSET + 1], [0, 0], [2, 2]], 40, axis=1)
    day, stream, place = np.concatenate([cells, outbreak], axis=1)
    texts = [" ".join(words) for words in rng.choice(_WORDS, (cells.shape[1], 2))]
    labels = {
        "stream": Labels.of([f"s{i}" for i in stream]),
        "location": Labels.of([f"p{i}" for i in place]),
        "age": Labels.of(rng.choice(["child", "adult", "senior"], len(day)).tolist()),
        "text": Labels.of(texts + ["violet tongue humming ears"] * outbreak.shape[1]),
    }
    count = np.where((day >= 40) & (day < 43) & (stream == 0) & (place == 7), np.nan, 1.0)
    return Batch(_START + DAY * day, count, labels)[np.argsort(day, kind="stable")]


def _day(alert: Alert) -> int:
    return (int(np.datetime64(alert.time[:-1], "ms").astype(np.int64)) - _START) // DAY - 1


def _lines(alerts: Iterable[Alert]) -> list[str]:
    return [alert.to_json() for alert in alerts]


class DetectorSuite:
    """Subclass it under a name that starts with `Test`, set `detector`, and run pytest."""

    detector: ClassVar[dict[str, Any]]
    """As it stands in a monitor's `detectors`."""
    finds: ClassVar[str | None] = "outbreak"
    """`outbreak` or `silence`. None is for a detector that needs more than 60 days before it can find either."""
    needs_coordinates: ClassVar[bool] = False

    @classmethod
    def _monitor(cls, geography: Geography | None = None, **keys: Any) -> MonitorCore:
        monitor = {"name": "test", "slice": "1d", "false_alarm_every": "90d", "detectors": [cls.detector], **keys}
        if geography is None:
            coordinates = np.random.default_rng(0).uniform(0, 100, (_PLACES, 2))
            geography = Geography([f"p{i}" for i in range(_PLACES)], coordinates)
        return MonitorCore(load_config({"monitors": [monitor]}).monitors[0], geography)

    @classmethod
    @cache
    def _reference(cls) -> tuple[list[Alert], list[float | None]]:
        """The alerts of the whole feed in one batch, and the score of every slice."""
        monitor, scores = cls._monitor(), []
        monitor.observers.append(lambda *_: scores.append(monitor.runners[0].score))
        return list(monitor.run([_feed()])), scores

    def test_finds_the_incident_and_words_it_by_the_contract(self) -> None:
        alerts, place = self._reference()[0], "p5" if self.finds == "silence" else "p2"
        found = [a for a in alerts if place in a.locations and 0 <= _day(a) - _ONSET <= 1 and a.status != "close"]
        assert found or not self.finds, f"the {self.finds} at {place} was not found"
        statuses: dict[str, list[str]] = {}
        for alert in alerts:
            statuses.setdefault(alert.incident, []).append(alert.status)
            assert alert.start < alert.end <= alert.time
            assert alert.p_value is not None
            assert 0 < alert.p_value <= 1
            json.dumps(json.loads(alert.to_json()), allow_nan=False)
        for sequence in statuses.values():
            assert sequence[0] == "open"
            assert set(sequence[1:-1]) <= {"update"}

    def test_batch_boundaries_and_order_within_a_slice_change_nothing(self) -> None:
        rng, feed = np.random.default_rng(1), _feed()
        shuffled = feed[np.lexsort([rng.random(len(feed)), feed.time // DAY])]
        parts = np.split(np.arange(len(feed)), np.sort(rng.integers(0, len(feed), 150)))
        assert _lines(self._monitor().run(shuffled[part] for part in parts)) == _lines(self._reference()[0])

    def test_a_restore_in_every_slice_changes_nothing(self) -> None:
        monitor, alerts, scores = self._monitor(), [], []

        def note_score(*_: object) -> None:
            scores.append(monitor.runners[0].score)

        for part in np.array_split(np.arange(len(_feed())), _DAYS + 5):
            snapshot, monitor = monitor.snapshot(), self._monitor()
            assert monitor.restore(snapshot) == []
            monitor.status()
            monitor.observers.append(note_score)
            alerts += monitor.feed(_feed()[part])
        assert _lines(alerts + monitor.finish()) == _lines(self._reference()[0])
        assert scores == self._reference()[1], "scores differ after a restore; is some state not saved?"

    def test_late_records_count_alike_however_they_are_batched(self) -> None:
        rng, feed = np.random.default_rng(2), _feed()
        delayed = feed[np.argsort(feed.time + DAY * 2.5 * (rng.random(len(feed)) < 0.02), kind="stable")]
        whole, pieces = self._monitor(), np.array_split(np.arange(len(delayed)), 97)
        assert _lines(whole.run([delayed])) == _lines(self._monitor().run(delayed[piece] for piece in pieces))
        assert whole.status().late + whole.status().dropped > 50

    def test_no_records_raise_nothing(self) -> None:
        monitor = self._monitor()
        assert monitor.feed(_feed()[:0]) + monitor.advance(_START) + monitor.finish() == []
        assert monitor.status().detectors[0].progress.warmup < 1

    def test_a_feed_of_zeros_or_of_missing_counts_raises_nothing(self) -> None:
        batch = _feed()[::10]
        for count in (0.0, np.nan):
            assert not list(self._monitor().run([Batch(batch.time, np.full(len(batch), count), batch.labels)]))

    def test_places_come_and_go(self) -> None:
        batch, keys = _feed(), {"baseline": {"expire": "10d"}} | ({"grid": "1km"} if self.needs_coordinates else {})
        place = np.array([int(name[1:]) for name in batch.labels["location"].values()])
        day, points = (batch.time - _START) // DAY, {"lat": place // 4 * 0.01, "lon": place % 4 * 0.01}
        batch = Batch(batch.time, batch.count, batch.labels, points if self.needs_coordinates else {})
        batch = batch[~((place == 0) & (day > 20) | (place == 1) & (day < 35))]
        alerts = list(self._monitor(Geography(), **keys).run([batch]))
        assert any(0 <= _day(alert) - _ONSET <= 1 for alert in alerts) or not self.finds
        assert not any("p1" in alert.locations and 35 <= _day(alert) < 40 for alert in alerts)
