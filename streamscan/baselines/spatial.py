"""The expectation model as spatial scans see it: arrays by slice, stream and place."""

from dataclasses import dataclass

import numpy as np

from streamscan.arrays import Floats
from streamscan.baselines.counts import CountBaseline
from streamscan.config.monitor import MonitorSettings
from streamscan.ingest.geography import Geography
from streamscan.scans.tails import normal_scores
from streamscan.timeline.calendar import Calendar
from streamscan.timeline.cells import Cells


@dataclass(frozen=True)
class Expectation:
    """Quiet counts are Poisson around expected × drift factor × noise factor, both gamma with mean one."""

    observed: Floats
    """Shape (window, streams, places), oldest slice first. Zero where a cell is missing."""
    counts: Floats
    """The same, corrected for heavy tails. Scores use these, and alerts report the observed ones."""
    expected: Floats
    """The same shape. Zero where a cell is missing or too new to scan."""
    dispersion: Floats
    """Shape (streams, places): the variance of the noise factor, which is new in every slice."""
    drift: Floats
    """Shape (streams, places): the variance of the factor that lasts through a window, such as the level's error."""

    def normal_scores(self, counts: Floats | None = None) -> Floats:
        """Of the observed counts, or of others that broadcast against `expected`. NaN where a cell is missing."""
        arrays = np.broadcast_arrays(
            self.counts if counts is None else counts, self.expected, self.dispersion + self.drift
        )
        return normal_scores(*(np.array(a, dtype=np.float64).ravel() for a in arrays)).reshape(arrays[0].shape)

    def draw(self, rng: np.random.Generator, runs: int, length: int) -> tuple[Floats, Floats]:
        """Quiet counts (runs, length, streams, places) and their expectations (length, streams, places).

        A run goes through the window's expectations as often as it takes, and ends with the newest.
        """
        expected = self.expected[np.arange(-length, 0) % len(self.expected)]
        means = expected * _gamma(rng, self.drift, (runs, 1)) * _gamma(rng, self.dispersion, (runs, length))
        return rng.poisson(means).astype(np.float64), expected


@dataclass(frozen=True)
class Readings:
    """The same for measurements. All have shape (window, streams, places), oldest slice first."""

    values: Floats
    """The mean of each cell's records, or NaN."""
    expected: Floats
    """NaN where a cell is missing or too new to scan."""
    scale: Floats
    """The standard deviation, widened for the doubt about it."""
    normal_scores: Floats
    """Corrected for heavy tails."""


def _gamma(rng: np.random.Generator, variance: Floats, leading: tuple[int, int]) -> Floats:
    variance = np.maximum(variance, 1e-12)
    return rng.standard_gamma(1 / variance, (*leading, *variance.shape)) * variance


class SpatialBaseline(CountBaseline):
    def __init__(
        self, settings: MonitorSettings, geography: Geography, calendar: Calendar, window: int, rate: float
    ) -> None:
        self.cells = Cells(settings, geography)
        super().__init__(self.cells, settings.learning(window), calendar, sorted({1, window}), window, rate, local=True)

    def expectation(self) -> Expectation:
        """The window that ends with the newest slice. It is meaningful before `ready` too, only less sure."""
        slices, shape, size = self.window.oldest_first(), self.cells.shape, self.window.size
        scanned = self.scannable() & (np.arange(size)[:, None] >= size - self.laws.reach())
        # One slice shows noise + lasting; a whole window shows noise / size + lasting.
        mean = slices.exposure.sum(axis=0) / np.maximum((slices.exposure > 0).sum(axis=0), 1) * self.rates.rate
        short, long = self.laws.long_term_at(np.outer(self.window.lengths, mean))[[0, -1]]
        lasting = np.maximum(0, (size * long - short) / max(1, size - 1))
        doubt = (slices.doubt * scanned).sum(axis=0) / np.maximum((slices.exposure**2 * scanned).sum(axis=0), 1e-300)
        return Expectation(
            (slices.observed * scanned).reshape(size, *shape),
            (slices.counts * scanned).reshape(size, *shape),
            (slices.exposure * scanned * self.rates.rate).reshape(size, *shape),
            (np.maximum(0, short - lasting) + doubt).reshape(shape),
            (lasting + self.rates.uncertainty).reshape(shape),
        )

    def readings(self) -> Readings:
        assert self.measurements
        cells, size, everywhere = self.expectation(), self.window.size, slice(None)
        rows, slices = (self.window.head + 1 + np.arange(size)) % size, self.window.oldest_first()
        means = np.where(cells.expected > 0, cells.expected, np.nan).reshape(size, -1)
        doubt = slices.doubt / np.maximum(slices.exposure**2, 1e-300)
        deviation = means * np.sqrt(self.dispersion.value[0] + self.rates.uncertainty + doubt + 1 / means)
        expected, above = (self.measurements.as_values(counts, everywhere) for counts in (means, means + deviation))
        values = np.where(means > 0, self.measurements.means(rows), np.nan)
        parts = values, expected, above - expected, (slices.counts - means) / deviation
        return Readings(*(part.reshape(cells.expected.shape) for part in parts))
