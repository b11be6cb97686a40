import numpy as np
import pytest

from streamscan.ingest.geography import Geography
from streamscan.web.basemap import BaseMap
from tests.feeds import settings_of


def test_a_stray_place_stays_on_the_map_but_does_not_set_its_scale():
    points = np.array([(41.8 + i / 500, -87.7 + i / 1000) for i in range(51)] + [(0, 0)])
    geography = Geography([f"p{i}" for i in range(52)], points, on_sphere=True)
    sheet = BaseMap(settings_of(), geography).sheet([])
    assert sheet["box"] == pytest.approx((-87.7, -87.65, 41.8, 41.9))
    assert (len(sheet["names"]), sheet["outlines"]) == (52, None)
