"""The Gaussian-process subset scan: any subset of a neighbourhood's cells (Herlands et al. 2018, algorithm 2)."""

from streamscan.config.gp import GpssSettings
from streamscan.detectors.base import Context
from streamscan.detectors.gp.detector import GpDetector


class Gpss(GpDetector):
    def __init__(self, settings: GpssSettings, context: Context) -> None:
        super().__init__(settings, context, settings.search, settings.blocks)
