"""Emerging clusters of each stream, and how near each place is to them."""

import numpy as np
from scipy.sparse import csr_array

from streamscan.arrays import Floats, Ints
from streamscan.baselines.spatial import Expectation
from streamscan.jit import compiled
from streamscan.scans.ltss import ltss
from streamscan.scans.scores import Rule, discounts
from streamscan.timeline.places import Places

# A log-likelihood ratio far below an alert's: the model learns what weak clusters are worth.
LEAST_SCORE = 2.0


class Surroundings:
    """Each place's neighbourhood, and a Gaussian kernel over it that is narrower where places are dense."""

    def __init__(self, places: Places, neighbors: int) -> None:
        self.points = places.points()
        self.members = places.neighbourhoods(neighbors).members
        count, size = self.members.shape
        distance = np.linalg.norm(self.points[self.members] - self.points[:, None], axis=2)
        width = np.maximum(0.6 * distance[:, -1:], 1e-12)
        weights = np.exp(-0.5 * (distance / width) ** 2)
        self.kernel = csr_array((weights.ravel(), self.members.ravel(), np.arange(count + 1) * size), (count, count))

    def clusters(self, window: Expectation) -> Floats:
        """Shape (streams, places): each place's share of the score of the best cluster that holds it.

        Clusters are the best subsets of each neighbourhood, over each duration that ends with the window.
        """
        strength = np.zeros(window.counts.shape[1:])
        for duration in range(1, len(window.counts) + 1):
            counts, expected = window.counts[-duration:].sum(axis=0), window.expected[-duration:].sum(axis=0)
            dispersion = window.dispersion / duration + window.drift
            weights = discounts(counts.reshape(-1, 1), expected.ravel(), dispersion.ravel()).reshape(counts.shape)
            _mark_clusters(weights * counts, weights * expected, self.members, Rule(), strength)
        return strength


@compiled
def _mark_clusters(counts: Floats, expected: Floats, members: Ints, rule: Rule, strength: Floats) -> None:
    for stream in range(len(counts)):
        for places in members:
            near = counts[stream][places]
            if near.any():
                score, chosen = ltss(near, expected[stream][places], near, rule)
                if score >= LEAST_SCORE:
                    for place in places[chosen]:
                        strength[stream, place] = max(strength[stream, place], score / len(chosen))
