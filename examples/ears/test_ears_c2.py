from streamscan.plugin import DetectorSuite


class TestEars(DetectorSuite):
    detector = {"kind": "ears"}
