# ruff: noqa: E501
import pytest

from streamscan.config.load import load_config
from streamscan.config.units import DAY, Duration, parse_rate
from streamscan.errors import InputError

START = "monitors:\n  - name: a\n    slice: 1d\n"


def load(tmp_path, text):
    (tmp_path / "c.yaml").write_text(text)
    return load_config(tmp_path / "c.yaml")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("    false_alarm_evry: 1y", "c.yaml:4: monitors[0].false_alarm_evry: unknown key; did you mean `false_alarm_every`?"),
        ("    detectors:\n      - kind: gpss\n        neighbours: 3", ":6: monitors[0].detectors[0].neighbours: unknown key; did you mean `neighbors`?"),
        ("    detectors: [{kind: brust}]", ":4: monitors[0].detectors[0].kind: unknown kind; did you mean `burst`?"),
        ("    detectors: [{window: 3d}]", "detectors[0].kind: this key is required"),
        ("    detectors: []", "monitors[0].detectors: must not be empty"),
        ("    detectors: [{kind: burst, window: 3d, increase: 2}]", "detectors[0].increase: give `window` or `increase`"),
        ("    detectors: [{kind: burst, window: 1h}]", "detectors[0].window: must be 1 to 10,000 slices"),
        ("    detectors: [{kind: gap, by: [count]}]", "cannot group by the numeric field 'count'"),
        ("    lateness: 5", ":4: monitors[0].lateness: '5' is not a duration"),
        ("    timezone: Mars/Base", ":4: monitors[0].timezone: 'Mars/Base' is not a time zone"),
        ("    streams: one", "streams: must be a list"),
        ("    slice: 2d", ":4: monitors[0].slice: this key appears twice"),
        ("    baseline:\n      season: [day]", ":5: monitors[0].baseline.season: slices of 1d cannot show a day"),
        ("    baseline: {confidence: 0.9}", "baseline.confidence: applies only to `kind: fixed`"),
        ("    false_alarm_every: 1d", "false_alarm_every: must be at least two slices"),
        ("    locations: a.csv\n    baseline: {kind: population}\n    detectors: [{kind: gap}]", "detectors[0].by: a `population` baseline compares places"),
        ("    fields: {place: zip}", "fields.place: no such record field"),
        ("    periods: [{start: 2020-02-01, end: 2020-01-01}]", "periods[0].end: must come after `start`"),
        ("    periods: [{start: 2020-01-01, end: 2020-02-01, streams: [a], mute: false}]", "periods[0].mute: a period"),
        ("    file: ${STREAMSCAN_UNSET}", ":4: monitors[0].file: the environment variable STREAMSCAN_UNSET is not set"),
        ("  - {name: a, slice: 1h}", ":4: monitors[1].name: two monitors are named 'a'"),
        ("  - {name: b}", ":4: monitors[1].slice: this key is required"),
        ("    streams: [a", "not valid YAML"),
        ("    streams: &loop [*loop]", "too deeply nested"),
    ],
)  # fmt: skip
def test_a_mistake_is_named_with_its_file_line_and_key(tmp_path, more, message):
    with pytest.raises(InputError) as refusal:
        load(tmp_path, START + more + "\n")
    assert message in str(refusal.value)
    assert "\n" not in str(refusal.value)


def test_an_alias_bomb_is_refused(tmp_path):
    lines = ["l0: &l0 [x, x]", *(f"l{i}: &l{i} [{', '.join([f'*l{i - 1}'] * 9)}]" for i in range(1, 12))]
    with pytest.raises(InputError, match="too large"):
        load(tmp_path, "\n".join(lines))


def test_labels_keep_their_spelling_and_paths_are_relative_to_the_file(tmp_path, monkeypatch):
    monkeypatch.setenv("FEED", "cases")
    (monitor,) = load(
        tmp_path, START + "    streams: [00501, NO, 1.10, '$${A}']\n    file: data/${FEED}.csv\n"
    ).monitors
    assert monitor.streams == ("00501", "NO", "1.10", "${A}")
    assert monitor.file == tmp_path / "data" / "cases.csv"


def test_merged_keys_are_inherited(tmp_path):
    config = load(tmp_path, "monitors:\n  - &first {name: a, slice: 1h}\n  - {<<: *first, name: b}\n")
    assert [(monitor.name, str(monitor.slice)) for monitor in config.monitors] == [("a", "1h"), ("b", "1h")]


def test_units():
    assert [Duration.parse(text).ms for text in ("500ms", "1.5h", "1w", "1y")] == [
        500,
        5_400_000,
        7 * DAY,
        365.25 * DAY,
    ]
    assert parse_rate("10/5m") == pytest.approx(1 / 30)
