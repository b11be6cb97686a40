"""A configuration as people save and type it."""

from datetime import datetime

import pytest

from streamscan.config.load import load_config
from streamscan.errors import InputError
from tests.feeds import settings_of

TEXT = "monitors:\n  - name: Zürich  # – €\n    slice: 1d\n    streams: [a, b]\n"


@pytest.mark.parametrize("space", [" ", "\u00a0"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_encoding_and_non_breaking_spaces_change_nothing(tmp_path, encoding, space):
    (path := tmp_path / "monitor.yaml").write_bytes(TEXT.replace(" ", space).replace("\n", "\r\n").encode(encoding))
    (monitor,) = load_config(path).monitors
    assert (monitor.name, str(monitor.slice), monitor.streams) == ("Zürich", "1d", ("a", "b"))


def test_a_non_breaking_space_inside_a_file_name_is_kept(tmp_path):
    (path := tmp_path / "monitor.yaml").write_text(f"{TEXT}    file:\u00a0at\u202f10.csv\n", encoding="utf-8")
    assert load_config(path).monitors[0].file.name == "at\u202f10.csv"


@pytest.mark.parametrize(
    ("start", "end", "form"),
    [
        ("2020-03-02", "2020-03-16T00:00", {}),
        ("2 March 2020", "Mar 16, 2020 12:00 AM", {}),
        ("02/03/2020", "16/03/2020", {}),
        ("3/2/20", "3/16/20", {"date_order": "mdy"}),
        (20200302, "202003160000", {}),
        ("2020-W10", "202012", {"time_unit": "week"}),
        ("43892", "43906.0", {}),
    ],
)
def test_periods_are_spelled_as_records_may_be(start, end, form):
    (period,) = settings_of(periods=[{"start": start, "end": end}], format=form).periods
    assert (period.start, period.end) == (datetime(2020, 3, 2), datetime(2020, 3, 16))


@pytest.mark.parametrize(
    ("end", "message"),
    [
        ("04/05/2020", r"yaml:6: .*periods\[0\].start: could be 2 March 2020 or 3 February 2020; set `format: "),
        ("soon", r"yaml:7: .*periods\[0\].end: is not a date or a time"),
    ],
)
def test_a_period_that_is_in_doubt_is_refused(tmp_path, end, message):
    text = f"{TEXT}    periods:\n      - start: 02/03/2020\n        end: {end}\n"
    (path := tmp_path / "monitor.yaml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        load_config(path)
