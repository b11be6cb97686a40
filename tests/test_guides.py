"""The guides that need no server print what they say. The Kafka guide's test is with the daemon's."""

import pandas as pd
import pytest

from tests.guides import ROOT, Guide


@pytest.mark.parametrize(
    ("name", "results"),
    [
        ("spreadsheet", ["incidents.csv"]),
        ("daily-cases", ["dengue.html"]),
        ("coming-from-satscan", ["clusters.html", "example/satscan.gis.txt"]),
    ],
)
def test_a_guide_leads_to_what_it_shows(name, results, tmp_path):
    guide = Guide(name, tmp_path)
    assert sum(bool(step.shown) for step in guide.steps) >= 2
    for step in guide.steps:
        guide.follow(step)
    assert all((tmp_path / result).stat().st_size for result in results)


def test_the_guides_workbook_holds_the_real_counts():
    sheet = pd.read_excel(ROOT / "docs/guides/cancelled-flights.xlsx", header=3, index_col="Date").drop(columns="Total")
    feed = pd.read_csv(ROOT / "replay_data/nyc-flights-2013/feed.csv.gz", parse_dates=["time"])
    counts = feed[feed.stream == "cancelled"].pivot_table("count", "time", "location", "sum")
    assert sheet.shape == (365, 8)
    assert (counts.reindex(index=sheet.index, columns=sheet.columns).fillna(0).to_numpy() == sheet.to_numpy()).all()
