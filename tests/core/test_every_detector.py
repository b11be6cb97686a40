"""Every built-in detector passes the common suite."""

from streamscan.config.kinds import BUILT_IN
from streamscan.plugin import DetectorSuite


class TestBurst(DetectorSuite):
    detector = {"kind": "burst", "by": ["stream", "location"]}


class TestGap(DetectorSuite):
    detector, finds = {"kind": "gap", "by": ["location"]}, "silence"


class TestGpss(DetectorSuite):
    detector = {"kind": "gpss"}


class TestGpns(DetectorSuite):
    detector = {"kind": "gpns"}


class TestCircle(DetectorSuite):
    detector = {"kind": "circle"}


class TestSubset(DetectorSuite):
    detector = {"kind": "subset"}


class TestGraph(DetectorSuite):
    detector, needs_coordinates = {"kind": "graph"}, True


class TestSubgroup(DetectorSuite):
    detector = {"kind": "subgroup", "attributes": ["age"]}


class TestTopic(DetectorSuite):
    detector = {"kind": "topic"}


def test_no_kind_is_left_out():
    assert {suite.detector["kind"] for suite in DetectorSuite.__subclasses__()} >= set(BUILT_IN)
