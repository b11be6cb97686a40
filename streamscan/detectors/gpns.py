"""The Gaussian-process neighbourhood scan: a place and its nearest neighbours (Herlands et al. 2018, algorithm 1)."""

from streamscan.config.gp import GpnsSettings
from streamscan.detectors.base import Context
from streamscan.detectors.gp.detector import GpDetector


class Gpns(GpDetector):
    def __init__(self, settings: GpnsSettings, context: Context) -> None:
        super().__init__(settings, context, "round", blocks=True)
