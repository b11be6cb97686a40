"""Subset and graph searches.

Counts are Poisson around gamma-distributed means. Half of the problems are pure noise; in the rest the risk is 1.5 in
a random part of the places and streams. A ratio is the heuristic's score over the exact one, for 16 streams and 15
places, on 60 problems, and then for 15 quiet scans of 100 overlapping neighbourhoods of 10. The graph is the Delaunay
triangulation of 100 random points, scanned whole over 7 durations, on 40 problems at each mean; its planted cluster
is the 15 nodes nearest to one. Times are CPU time.
"""

import time

import numpy as np
from scipy.spatial import Delaunay

from streamscan.detectors.counts.graph import adjacency
from streamscan.detectors.counts.settings import GraphSettings
from streamscan.scans.counts import streams
from streamscan.scans.counts.evidence import Evidence
from streamscan.scans.counts.graphs import ConnectedSets
from streamscan.scans.counts.local import gather
from streamscan.scans.counts.subsets import Subsets
from streamscan.scans.scores import Rule


def timed(search, problems):
    """The results, and the seconds that each took."""
    search(problems[0])
    results, seconds = [], []
    for problem in problems:
        start = time.process_time()
        results.append(search(problem))
        seconds.append(time.process_time() - start)
    return results, np.array(seconds)


def multistream_rows(rng):
    blocks, totals, rule = [], np.full(16, np.inf), Rule()
    for planted in (0, 0.5) * 30:
        means = rng.gamma(2, 2, (16, 15))
        counts = rng.poisson(means * (1 + planted * np.outer(rng.random(16) < 0.3, rng.random(15) < 0.4)))
        blocks.append(np.array([counts, means, counts]))
    fn, fn_time = timed(lambda block: streams.every_row_set(block, totals, rule, False)[0], blocks)
    ff, ff_time = timed(lambda block: streams.alternate_pooled(block, rule, 0.0)[0], blocks)
    exact, _ = timed(lambda block: streams.every_row_set(streams.transposed(block), totals, rule, True)[0], blocks)
    fk, _ = timed(lambda block: streams.alternate_separate(block, totals, rule, 0.0)[0], blocks)
    yield "FF's speed over FN's", f"{fn_time.sum() / ff_time.sum():,.0f}×", "200×"
    for name, ratios, target in (("FF", np.divide(ff, fn), "0.98"), ("FK", np.divide(fk, exact), "")):
        found = f"mean {ratios.mean():.4f}, worst {ratios.min():.3f}, optimal in {(ratios > 1 - 1e-9).mean():.0%}"
        yield f"{name}'s approximation ratio", found, target


def neighbourhood_rows(rng):
    """The whole search, which gives up early on poor neighbourhoods, against exact NF in every one."""
    points, rule, totals = rng.random((100, 2)), Rule(), np.full(16, np.inf)
    members = np.argsort(np.linalg.norm(points[:, None] - points, axis=2), axis=1)[:, :10].copy()
    for name, separate in (("FF", False), ("FK", True)):
        search, ratios = Subsets(members, np.full(100, 10), separate), []
        for _ in range(15):
            means = rng.gamma(2, 2, (1, 16, 100, 1))
            counts = rng.poisson(means) * 1.0
            evidence = Evidence(counts, means, counts, totals)
            blocks = (streams.transposed(gather(evidence, 0, 0, ring)) for ring in members)
            exact = max(streams.every_row_set(block, totals, rule, separate)[0] for block in blocks)
            ratios.append(search.top_scores(evidence, rule)[0] / exact)
        yield f"{name}'s ratio over 100 neighbourhoods", f"mean {np.mean(ratios):.4f}, worst {min(ratios):.3f}", ""


def graph_rows(rng):
    points = rng.random((100, 2))
    corners = Delaunay(points).simplices.astype(np.int64)
    graph = adjacency(np.concatenate([corners[:, :2], corners[:, 1:], corners[:, ::2]]), 100)

    def searcher(steps):
        search = ConnectedSets(np.arange(100)[None], np.array([100]), graph, steps)
        return lambda evidence: search.best(evidence, 0, np.ones(100, dtype=bool), Rule(), 0.0)

    for mean in (0.1, 2, 50):
        problems = []
        for risk in (1, 1.5) * 20:
            means = np.tile(rng.gamma(2, mean / 2, (1, 1, 100, 1)), (7, 1, 1, 1))
            near = np.argsort(np.linalg.norm(points - points[rng.integers(100)], axis=1))[:15]
            counts = rng.poisson(means * np.where(np.isin(np.arange(100), near), risk, 1)[:, None]).cumsum(axis=0) * 1.0
            problems.append(Evidence(counts, means.cumsum(axis=0), counts, np.array([np.inf])))
        found, seconds = timed(searcher(GraphSettings(kind="graph").max_steps), problems)
        proven = sum(cluster.proven for cluster in found)
        figures = (
            f"median {np.median(seconds) * 1000:.1f} ms, worst {seconds.max() * 1000:.0f} ms, {proven} of 40 proven"
        )
        yield f"Graph of 100 nodes, mean count {mean}", figures, "1 s"
        guessed, _ = timed(searcher(1000), problems)
        ratios = np.array([guess.score / best.score for guess, best in zip(guessed, found, strict=True)])
        yield "The same with `max_steps: 1000`, ratio", f"mean {ratios.mean():.3f}, worst {ratios.min():.3f}", ""


def measure():
    rng = np.random.default_rng(0)
    rows = (*multistream_rows(rng), *neighbourhood_rows(rng), *graph_rows(rng))
    return [dict(zip(("Search", "Measured", "Target"), row, strict=True)) for row in rows]
