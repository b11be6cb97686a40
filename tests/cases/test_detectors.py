import gzip
import runpy
from pathlib import Path

import numpy as np
import pytest

import streamscan
from streamscan.config.units import DAY
from streamscan.detectors.cases import history
from streamscan.errors import InputError
from streamscan.ingest.batch import Batch, Labels
from tests.case_feeds import ATTRIBUTES, flagged_cases, planted, quiet_cases
from tests.core import saved_states
from tests.feeds import MONDAY, batch_of, monitor_of, opened, scattered, settings_of, slice_of

ROOT = Path(__file__).parents[2]
PLACES, DAYS = scattered(6), 60
LAST = MONDAY + (DAYS - 1) * DAY
KINDS = ["subgroup", "topic"]
RASH = ["stinging welts", "welts from jellyfish", "jellyfish stinging", "stinging jellyfish welts"] * 3


def monitor(kind, geography=PLACES, monitor_keys=None, **options):
    detector = {"kind": kind, "attributes": ATTRIBUTES, **options}
    keys = {"false_alarm_every": "10y" if kind == "subgroup" else "1y", **(monitor_keys or {})}
    return monitor_of(geography, detectors=[detector], **keys)


def quiet(rate=6):
    return quiet_cases(np.random.default_rng(1).poisson(rate, (DAYS, 6)))


def outbreak(text=RASH, time=LAST):
    return planted(quiet(), [time] * len(text), location="p2", age="0-19", sex="M", text=text)


def last_day(monitor, batch):
    return [alert for alert in monitor.run([batch]) if slice_of(alert) == DAYS - 1 and alert.status != "close"]


@pytest.mark.parametrize("geography", [PLACES, None])
def test_a_subgroup_is_found_and_described(geography):
    (alert,) = last_day(monitor("subgroup", geography), outbreak())
    assert (alert.locations, alert.attributes) == (["p2"], {"age": ["0-19"], "sex": ["M"]})
    assert alert.observed >= 12 and alert.expected < 2


def test_a_rise_in_everybody_restricts_no_attribute():
    counts = np.random.default_rng(1).poisson(6, (DAYS, 6))
    counts[-1, 3] = 40
    (alert,) = last_day(monitor("subgroup"), quiet_cases(counts))
    assert "p3" in alert.locations and alert.attributes == {}


@pytest.mark.parametrize(("direction", "found"), [("high", False), ("low", True), ("both", True)])
def test_a_subgroup_that_stops_coming_is_a_drop(direction, found):
    batch = quiet(rate=30)
    gone = (batch.time >= LAST - DAY) & (batch.labels["sex"].codes == 0) & (batch.labels["location"].codes == 1)
    alerts = monitor("subgroup", direction=direction).run([batch[~gone]])
    assert (("low", ["p1"], {"sex": ["F"]}) in [(a.direction, a.locations, a.attributes) for a in alerts]) == found


def test_three_of_thirty_attributes_are_picked_out():
    batch, flags = flagged_cases(np.random.default_rng(1).poisson(2, (DAYS, 6)), 30), [f"f{i}" for i in range(30)]
    others = {flag: batch.labels[flag][:20].values() for flag in flags}
    batch = planted(batch, [LAST] * 20, location="p2", **others | {"f3": "yes", "f11": "yes", "f20": "yes"})
    scanner = monitor(
        "subgroup", attributes=flags, monitor_keys={"calibration": "history", "false_alarm_every": "200d"}
    )
    (alert,) = last_day(scanner, batch)
    assert len(alert.attributes) >= 2 and set(alert.attributes) <= {"f3", "f11", "f20"}


def test_correlated_attributes_score_as_their_simulated_copies_do():
    batch = quiet_cases(np.random.default_rng(2).poisson(3, (500, 6)))
    batch.labels.update(twin=batch.labels["age"], site=batch.labels["location"])
    scanner = monitor(
        "subgroup", attributes=["age", "twin", "site"], window="1d", monitor_keys={"calibration": "history"}
    )
    (runner,), real, copies = scanner.runners, [], []

    def note(slice_, alerts):
        if runner.score is not None:
            real.append(runner.score)
            copies.extend(runner.detector.replicates(2))

    scanner.observers.append(note)
    list(scanner.run([batch]))
    assert 0.05 < np.mean(np.array(real) > np.quantile(copies, 0.9)) < 0.15


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        (RASH, {"stinging", "welts", "jellyfish"}),
        (["ожог медузы", "Медузы, волдыри", "волдыри ожог"] * 3, {"ожог", "медузы", "волдыри"}),
        (["被水母螫傷", "水母咬", "海邊水母"] * 3, {"水母"}),
    ],
)
def test_new_words_are_found_in_any_alphabet(text, terms):
    (alert,) = last_day(monitor("topic"), outbreak(text))
    assert alert.locations == ["p2"] and terms <= set(alert.terms) and alert.observed == len(text)


def test_forms_of_one_word_are_shown_by_their_stem():
    forms = [f"glitter{ending}" for ending in ("ing", "ed", "y", "some", "iness", "ball", "bombs", "dust", "proof")]
    (alert,) = last_day(monitor("topic"), outbreak(forms))
    assert alert.locations == ["p2"] and "glitt…" in alert.terms and alert.observed == len(forms)


def test_two_reports_that_name_a_small_place_are_no_cluster():
    counts = np.random.default_rng(1).poisson([0.2, 12, 12, 12, 12, 12], (DAYS, 6))
    batch = planted(quiet_cases(counts), [LAST] * 2, location="p0", text=["over daphne", "near daphne"])
    scanner = monitor("topic", None, attributes=[], neighbors=1)
    list(scanner.run([batch]))
    scores = {found.locations: found.score for found in scanner.runners[0].detector.detections(0)}
    assert 5 < scores["p0",] < 11  # one shared word in two records, against half a record in 56 days


def test_released_state_is_calibrated_for_the_present_model_at_once():
    resumed, unbroken, feed = saved_states.monitor(), saved_states.monitor(), saved_states.feed()
    resumed.restore((saved_states.FIXTURES / "format-1.snapshot").read_bytes())
    unbroken.runners = [runner for runner in unbroken.runners if runner.name == "topic"]
    unbroken.feed(feed[feed.time <= saved_states.SAVED_AT])
    (ours,), (wanted,) = ([r.history for r in m.runners if r.name == "topic"] for m in (resumed, unbroken))
    assert ours.ready and np.median(ours.peaks) == pytest.approx(np.median(wanted.peaks), rel=0.15)


def test_records_are_quoted_only_on_request():
    batch = outbreak([*RASH, "stinging welts jelyfish \x1b[2J Smithson"])
    (silent,), (quoting,) = (last_day(monitor("topic", quote=quote), batch) for quote in (0, 20))
    assert "smithson" not in silent.to_json().lower() and "jellyfish ×10" in silent.summary
    assert "“welts from jellyfish”" in quoting.summary and "Smithson" in quoting.summary
    assert quoting.summary.isprintable()


def test_a_usual_topic_that_stops_is_a_drop():
    days = np.repeat(np.arange(DAYS), 40)
    text = np.where(np.arange(len(days)) % 2, "cough fever", np.where(days < DAYS - 1, "ankle pain", "cough fever"))
    (alert,) = last_day(
        monitor("topic", None, attributes=[], direction="low"), batch_of(MONDAY + days * DAY, text=text)
    )
    assert (alert.direction, alert.observed, sorted(alert.terms)) == ("low", 0, ["ankle", "pain"])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("limit", [{"min_count": 500}, {"min_ratio": 1e9}])
def test_limits_hold_an_alert_back(kind, limit):
    assert not last_day(monitor(kind, **limit), outbreak())


@pytest.mark.parametrize("kind", KINDS)
def test_order_within_a_slice_and_restarts_change_nothing(kind):
    batch, alerts, scanner = outbreak(time=LAST - 5 * DAY), [], monitor(kind)
    whole = monitor(kind)
    wanted = list(whole.run([batch]))
    shuffled = batch[np.lexsort([np.random.default_rng(0).random(len(batch)), batch.time])]
    for part in np.array_split(np.arange(len(batch)), 13):
        rows = shuffled[part]
        labels = {name: Labels.of(column.values()) for name, column in rows.labels.items()}
        alerts += scanner.feed(Batch(rows.time, rows.count, labels))
        snapshot, scanner = scanner.snapshot(), monitor(kind)
        assert scanner.restore(snapshot) == []
    assert wanted and alerts + scanner.finish() == wanted
    assert scanner.runners[0].score == whole.runners[0].score


@pytest.mark.parametrize("kind", KINDS)
def test_late_records_count(kind):
    batch = outbreak(time=LAST - DAY + 1)
    (alert,) = last_day(monitor(kind), batch[np.argsort(batch.time == LAST - DAY + 1, kind="stable")])
    assert alert.locations == ["p2"] and alert.observed >= 12


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("count", [0.0, np.nan, 0.25, 1e9])
def test_bare_records_raise_nothing(kind, count):
    scanner = monitor(kind, None, direction="both")
    assert not list(scanner.run([batch_of(MONDAY + np.arange(DAYS) * DAY, count)]))
    assert ("no record has the field 'age'" in scanner.status().warnings) == (count > 0)


@pytest.mark.parametrize("kind", KINDS)
def test_memory_is_bounded_when_every_label_is_new(kind, monkeypatch):
    monkeypatch.setattr(history, "MOST_ROWS", 2500)
    days = np.repeat(np.arange(DAYS), 150)
    unique = [f"x{i * 7919 % 10007}q{i}" for i in range(len(days))]
    scanner = monitor(kind, None, monitor_keys={"calibration": "history"})
    list(scanner.run([batch_of(MONDAY + days * DAY, age=unique, sex="F", text=unique)]))
    held = scanner.runners[0].detector.cases
    assert len(held) <= 2500 + 3 * 150 and all(len(key_index) < 4000 for key_index in held.keys)
    assert any("only the commonest 199" in warning for warning in scanner.status().warnings)


@pytest.mark.parametrize("attributes", [["age", "age"], ["location"], ["text"], [""], ["count"]])
def test_unusable_attributes_are_refused(attributes):
    with pytest.raises(InputError, match="detectors"):
        settings_of(detectors=[{"kind": "subgroup", "attributes": attributes}])


def test_the_example_feed_is_its_generators_and_shows_both_outbreaks():
    folder = ROOT / "replay_data" / "synthetic-ed-complaints"
    generated = runpy.run_path(str(folder / "generate.py"))["feed"]()
    assert gzip.decompress((folder / "feed.csv.gz").read_bytes()).decode() == generated
    alerts = opened(streamscan.replay(config=ROOT / "config" / "ed-complaints.yaml"))
    assert len(alerts) <= 3
    for place, word in (("Harbour", "stinging"), ("Childrens", "fumes")):
        assert any(alert.locations == [place] and word in alert.terms for alert in alerts)
