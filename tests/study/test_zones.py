"""Zones against plain sorting, and the slices of a study period."""

from datetime import date

import numpy as np
import pytest

from streamscan.config.units import Duration
from streamscan.errors import InputError
from streamscan.ingest.geography import Geography
from streamscan.scans import nearest
from streamscan.scans.study import zones
from streamscan.scans.study.zones import Limits
from streamscan.studies.scan import scan_feed
from streamscan.timeline.calendar import Calendar, iso
from tests.feeds import monitor_of, panel_batch, settings_of


def rings_of(found):
    return [ring[:size].tolist() for ring, size in zip(found.rings.members, found.rings.sizes, strict=True)]


@pytest.mark.parametrize("few_pairs", [0, 10**9], ids=["tree", "all pairs"])
def test_on_a_grid_equal_distances_go_to_the_lower_coordinates(few_pairs, monkeypatch):
    monkeypatch.setattr(nearest, "_FEW_PAIRS", few_pairs)
    cells = np.random.default_rng(0).permutation(np.indices((12, 12)).reshape(2, -1).T)
    wanted = [sorted(range(144), key=lambda i: (((cells[i] - at) ** 2).sum(), *cells[i]))[:11] for at in cells]
    assert rings_of(zones.around(0.1 * cells + 7, 0.1 * cells + 7, Limits(11))) == wanted


def test_rings_grow_until_a_limit_cuts_them(monkeypatch):
    monkeypatch.setattr(zones, "_FIRST_TRY", 2)
    rng = np.random.default_rng(1)
    points, weights = rng.random((60, 2)), rng.exponential(1, 60)
    for at, ring in zip(
        points, rings_of(zones.around(points, points, Limits(None, 0.4, ((weights, 0.3),)))), strict=True
    ):
        order = np.argsort(far := np.linalg.norm(points - at, axis=1))
        assert ring == order[(far[order] <= 0.4) & (weights[order].cumsum() <= 0.3 * weights.sum())].tolist()


def test_a_network_is_followed_both_ways_and_an_island_stands_alone():
    ends, lengths = np.array([[0, 1], [2, 1], [0, 2], [2, 3]]), np.array([1.0, 0, 5, 2])
    assert rings_of(zones.along(ends, lengths, 5, Limits())) == [
        [0, 1, 2, 3],
        [1, 2, 0, 3],
        [2, 1, 0, 3],
        [3, 1, 2, 0],
        [4],
    ]
    assert rings_of(zones.along(ends, lengths, 5, Limits(radius=2)))[0] == [0, 1, 2]


@pytest.mark.parametrize(("share", "wanted"), [(0.5, ["p0", "p1"]), (0.3, ["p2"])])
def test_places_at_one_point_are_never_parted(share, wanted):
    places = Geography([f"p{i}" for i in range(5)], np.array([[0.0, 0], [0, 0], [5, 0], [7, 0], [9, 0]]))
    detectors = [{"kind": "circle", "score": "kulldorff", "max_share": share}]
    settings = settings_of(baseline={"kind": "given"}, detectors=detectors)
    found = scan_feed(settings, places, [panel_batch([[40, 0, 16, 1, 1]], expected=1)], top=1, replicates=0)
    assert found.clusters[0]["locations"] == wanted


def test_too_many_members_are_refused_before_any_is_found():
    points = np.random.default_rng(2).random((20_000, 2))
    with pytest.raises(InputError, match="too many"):
        zones.around(points, points, Limits(shares=((np.ones(len(points)), 0.5),)))


@pytest.mark.parametrize("zone", ["UTC", "America/New_York"])
@pytest.mark.parametrize(
    ("length", "last_day", "starts"),
    [
        ("7d", date(2024, 3, 12), ["2024-02-28", "2024-03-06", "2024-03-13"]),
        ("1w", date(2024, 3, 12), ["2024-02-28", "2024-03-06", "2024-03-13"]),
        ("1mo", date(2024, 3, 30), ["2024-01-31", "2024-02-29", "2024-03-31"]),
        ("1y", date(2024, 6, 30), ["2022-07-01", "2023-07-01", "2024-07-01"]),
    ],
)
def test_slices_are_counted_back_from_the_last_day(length, last_day, starts, zone):
    calendar = Calendar(Duration.parse(length), zone, last_day)
    last = calendar.index(int(np.datetime64(f"{last_day}T12:00", "ms").astype(np.int64)))
    edges = np.array([calendar.start(index) for index in range(last - 1, last + 2)])
    assert [iso(edge)[:10] for edge in edges] == starts
    assert (calendar.indices(edges) - last).tolist() == (calendar.indices(edges - 1) + 1 - last).tolist() == [-1, 0, 1]


@pytest.mark.parametrize(("last_day", "kept"), [("2020-01-26", True), ("2020-01-27", False)])
def test_state_outlives_a_new_last_day_only_if_the_slices_stay(last_day, kept):
    before = monitor_of(
        slice="7d", study={"last_day": "2020-01-19"}, detectors=[{"kind": "circle", "score": "permutation"}]
    )
    after = monitor_of(slice="7d", study={"last_day": last_day}, detectors=[{"kind": "circle", "score": "permutation"}])
    assert (after.restore(before.snapshot()) == []) is kept
