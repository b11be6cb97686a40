"""The names with which another package adds a detector. The manual's guide to writing a detector explains them."""

from streamscan.config.detector import DetectorSettings
from streamscan.detectors.series import SeriesDetector
from streamscan.monitor.suite import DetectorSuite

__all__ = ["DetectorSettings", "DetectorSuite", "SeriesDetector"]
