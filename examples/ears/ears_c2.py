"""EARS C2 as a streamscan plug-in. Install this folder with pip, and a monitor can use `kind: ears`.

    C2 = (today's count - mean) / standard deviation, both of the seven days that end three days ago

Hutwagner, Thompson, Seeman and Treadwell, "The bioterrorism preparedness and response Early Aberration Reporting
System (EARS)", Journal of Urban Health 80 (2003). EARS signals at C2 > 3. Here the threshold is whatever meets the
monitor's `false_alarm_every`.
"""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy import stats

from streamscan.plugin import DetectorSettings, SeriesDetector


class EarsSettings(DetectorSettings):
    kind: Literal["ears"]
    baseline_slices: Annotated[int, Field(ge=3, le=56)] = 7
    """How many slices give the mean and the standard deviation."""
    guard_slices: Annotated[int, Field(ge=0, le=14)] = 2
    """How many slices lie between those and the newest, so that the start of an outbreak does not hide the rest."""
    min_deviation: Annotated[float, Field(gt=0)] = 1.0
    """Without a floor, one case after a week of equal counts would score infinitely high."""


class Ears(SeriesDetector):
    Settings = EarsSettings

    @property
    def window(self) -> int:
        return self.settings.baseline_slices + self.settings.guard_slices + 1

    def statistic(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From counts shaped (..., window) to scores and expected counts shaped (...)."""
        slices = self.settings.baseline_slices
        past, newest = counts[..., :slices], counts[..., -1]
        mean = past.mean(axis=-1)
        c2 = (newest - mean) / np.maximum(past.std(axis=-1, ddof=1), self.settings.min_deviation)
        # For normal counts C2 follows Student's t, which puts it on the scale of -ln(p-value).
        return -stats.t.logsf(c2 / np.sqrt(1 + 1 / slices), slices - 1), mean
