"""The 400-point experiment of Herlands et al.

Data are 5 plus a draw from a unit-variance RBF process on a 20 × 20 grid (length scale 3, a tenth of the variance
noise). A share of one 15-point neighbourhood, the density, is multiplied by a factor. Each cell gives precision /
recall / power over 50 tests at α = 0.05. The model is learned by GPyTorch from four other quiet draws, and every
method's threshold comes from 200 more.

A scan names its top cluster if that is significant, and otherwise nothing; its precision is over the tests in which
it named something. The three outlier methods are told how many points are anomalous and always name that many;
their power is that of their most outlying point.
"""

import numpy as np
from sklearn.covariance import MinCovDet
from sklearn.svm import OneClassSVM

from streamscan.detectors.gp.fitting import learn
from streamscan.detectors.gp.model import Model
from tests.gp.fields import best_cluster, covariance, lattice, posterior_of, search_of

POINTS, NEIGHBORS, LEVEL, TESTS = lattice(20), 15, 5.0, 50
TRUTH = posterior_of(Model("rbf", 0.9, 3.0), POINTS, NEIGHBORS)
CASES = [(1.1, 0.5), (1.2, 0.5), (1.5, 0.5), (2.0, 0.5), (1.2, 0.25), (1.2, 0.75), (1.2, 1.0)]


def planted(factor, density, rng):
    """Scores shaped (1, points), and the anomalous points."""
    values = LEVEL + TRUTH.draw(rng, 1, 1)[0]
    anomalous = rng.choice(TRUTH.members[rng.integers(len(POINTS))], round(density * NEIGHBORS), replace=False)
    values[0, anomalous] *= factor
    return values - LEVEL, anomalous


def scan(model, method):
    posterior = posterior_of(model, POINTS, NEIGHBORS)
    search = search_of(posterior, 1, method)

    def find(scores, count, threshold):
        cluster = best_cluster(posterior, search, scores)
        return cluster.score, cluster.place if cluster.score > threshold else []

    return find


def outliers(oddness):
    def find(scores, count, threshold):
        odd = oddness(scores[0])
        return odd.max(), np.argsort(-odd)[:count]

    return find


def features(scores):
    columns = np.column_stack([POINTS, scores])
    return (columns - columns.mean(axis=0)) / columns.std(axis=0)


def one_class_svm(scores):
    machine = OneClassSVM(nu=0.02).fit(features(scores))
    return -machine.decision_function(features(scores)) / machine.offset_


def methods(model):
    precision = np.linalg.inv(covariance(model, POINTS, 1))
    return {
        **{f"gpss, {name}": scan(model, name) for name in ("auto", "beta_max", "grq", "stepwise")},
        "gpns": scan(model, "round"),
        "Independent subset scan": scan(Model(), "auto"),
        "GP outliers": outliers(lambda y: precision @ (y - model.intercept) / np.sqrt(np.diag(precision))),
        "One-class SVM": outliers(one_class_svm),
        "Robust covariance": outliers(lambda y: MinCovDet(random_state=0).fit(features(y)).dist_),
    }


def judge(find, threshold, tests):
    precision, recall, power = [], [], []
    for scores, anomalous in tests:
        score, named = find(scores, len(anomalous), threshold)
        hits = np.isin(named, anomalous).sum()
        precision += [hits / len(named)] if len(named) else []
        recall.append(hits / len(anomalous))
        power.append(score > threshold)
    return " / ".join(f"{np.mean(values):.2f}" if values else "–" for values in (precision, recall, power))


def measure():
    rng = np.random.default_rng(0)
    model = learn(TRUTH.draw(rng, 4, 1)[:, 0], POINTS, "rbf", "constant")
    quiet = TRUTH.draw(rng, 200, 1)
    tests = {f"× {f}, density {d}": [planted(f, d, rng) for _ in range(TESTS)] for f, d in CASES}
    rows = []
    for name, find in methods(model).items():
        threshold = np.quantile([find(scores, 8, np.inf)[0] for scores in quiet], 0.95)
        rows.append({"Method": name, **{case: judge(find, threshold, data) for case, data in tests.items()}})
    return rows
