"""The burst test on many series of known rate, for the benchmarks that need every series' score."""

import numpy as np

from streamscan.baselines.window import Window
from streamscan.scans.bursts import AlertLimits, OwnPast, Prediction, burst_margins, critical_table


def burst_scores(counts, mean, lengths, budget=1e-4):
    """The detector's score of each series after each slice. `counts` has shape (slices, series)."""
    series = counts.shape[1]
    window, ones, scores = Window(np.array(lengths)), np.ones(series), np.empty(counts.shape)
    window.rearrange(np.full(series, -1), np.full(series, -1))
    tables = np.stack([critical_table(length, budget, True) for length in lengths])
    for index, row in enumerate(counts):
        window.push(row.astype(float), row.astype(float), mean * ones, 0 * ones)
        length_range = np.outer([0, np.searchsorted(lengths, index + 1, side="right")], np.ones(series, dtype=np.int64))
        observed, _, means, zeros = window.sums(index + 1)
        sums, own = Prediction(observed, observed, means, zeros, means), OwnPast.unknown(series)
        scores[index] = burst_margins(
            sums, window.lengths, length_range, tables, own, 1, AlertLimits(2.0, 1.0), -30.0, False
        )[0]
    return scores
