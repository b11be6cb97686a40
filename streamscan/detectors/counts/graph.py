"""`graph`: a connected cluster of counts."""

from dataclasses import replace

import numpy as np

from streamscan.arrays import Floats, Ints
from streamscan.baselines.spatial import Expectation
from streamscan.detectors.counts.detector import CountDetector
from streamscan.detectors.counts.settings import GraphSettings
from streamscan.scans.counts.evidence import Evidence
from streamscan.scans.counts.graphs import EXACT_STREAMS, ConnectedSets
from streamscan.scans.counts.islands import Adjacency
from streamscan.scans.nearest import MAX_NEIGHBOUR_PAIRS
from streamscan.scans.scores import Rule
from streamscan.timeline.places import Neighbourhoods

_CANDIDATES = 16  # the nearest places that one may be linked to
_SCREENING = 50  # how many times fewer steps a streaming slice gets before it has raised an alarm


class _Screened(ConnectedSets):
    """Most steps go into proving, not finding. Observed and quiet top scores skip the proof alike."""

    def top_scores(self, evidence: Evidence, rule: Rule) -> Floats:
        return ConnectedSets.top_scores(replace(self, max_steps=self.max_steps // _SCREENING), evidence, rule)


class Graph(CountDetector[GraphSettings]):
    Settings = GraphSettings

    def arrange(self) -> None:
        edges, count = self.context.geography.edges, len(self.places)
        if edges is not None:
            number = {name: place for place, name in enumerate(self.places.names)}
            pairs = np.array([(number[a], number[b]) for a, b in edges if a in number and b in number], np.int64)
        elif self.places.has_coordinates:
            pairs = _gabriel(self.places.points(), self.places.neighbourhoods(_CANDIDATES + 1).members)
        else:
            raise self.refusal("needs `edges`, a `locations` file with coordinates, or a `grid`")
        self.graph = adjacency(pairs.reshape(-1, 2), count)
        self.rings = self.neighbourhoods()
        limit = self.settings.neighbors
        if limit and limit < count and not self.places.has_coordinates:
            if limit * count > MAX_NEIGHBOUR_PAIRS:
                raise self.refusal(f"{count:,} neighbourhoods of {limit:,} places are too many")
            self.rings = _by_hops(self.graph, limit)

    def work(self, streams: int) -> float:
        subsets = 2 ** min(streams, EXACT_STREAMS) - 1
        return subsets * float(self.rings.sizes.sum() + 2 * self.rings.sizes.max(initial=0) ** 2)

    def search(self, expectation: Expectation) -> ConnectedSets:
        search = ConnectedSets if self.context.once else _Screened
        return search(self.rings.members, self.rings.sizes, self.graph, self.settings.max_steps)


def adjacency(pairs: Ints, count: int) -> Adjacency:
    """From undirected edges (edges, 2), which may repeat."""
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    sources, targets = np.unique(np.concatenate([pairs, pairs[:, ::-1]]), axis=0).T
    return Adjacency(np.searchsorted(sources, np.arange(count + 1)), targets.copy())


def _gabriel(points: Floats, nearest: Ints) -> Ints:
    """Links two places unless a third lies inside the circle that has them as its diameter."""
    offsets = points[nearest] - points[:, None]
    linked = np.ones(nearest.shape, dtype=bool)
    for third in offsets.transpose(1, 0, 2)[:, :, None]:
        # The margin keeps the diagonals of a square grid, whose corners lie on the circle.
        linked &= (third * (third - offsets)).sum(axis=2) >= -0.01 * (offsets**2).sum(axis=2)
    centres, ranks = np.nonzero(linked)
    return np.stack([centres, nearest[centres, ranks]], axis=1)


def _by_hops(graph: Adjacency, limit: int) -> Neighbourhoods:
    """Around each place, those that the fewest edges lead to."""
    touching = [part.tolist() for part in np.split(graph.targets, graph.starts[1:-1])]
    members, sizes = np.zeros((len(touching), limit), dtype=np.int64), np.zeros(len(touching), dtype=np.int64)
    for centre in range(len(touching)):
        ring, seen = [centre], {centre}
        for place in ring:
            if len(ring) >= limit:
                break
            ring += [other for other in touching[place] if other not in seen]
            seen.update(touching[place])
        sizes[centre] = size = min(len(ring), limit)
        members[centre, :size] = ring[:size]
    return Neighbourhoods(members, sizes)
