import numpy as np
import pytest
from scipy import stats

from streamscan.significance.history import History
from streamscan.significance.simulated import SimulatedNull


@pytest.mark.parametrize(("freedom", "tests"), [(1, 20), (1, 2000), (6, 50)])
def test_the_fitted_tail_holds_far_beyond_the_replicates(freedom, tests):
    rng, ratios = np.random.default_rng(0), []
    for _ in range(60):
        null = SimulatedNull(window=1, patience=2)
        null.refresh(0, lambda runs, length: stats.chi2.isf(1 - rng.random((runs, length)) ** (1 / tests), freedom) / 2)
        ratios.append([tests * stats.chi2.sf(2 * null.threshold(rate), freedom) / rate for rate in (1e-2, 1e-3, 1e-5)])
        assert null.p_value(null.threshold(1e-5)) == pytest.approx(1e-5)
    np.testing.assert_allclose(np.log(ratios).mean(axis=0), 0, atol=0.25)


def test_the_threshold_counts_onsets_not_slices():
    rng = np.random.default_rng(1)

    def simulate(runs, length):
        total = rng.standard_normal((runs, length + 6, 10)).cumsum(axis=1)
        return (np.maximum(total[:, 6:] - total[:, :-6], 0) ** 2 / 12).max(axis=2)

    null = SimulatedNull(window=6, patience=3, size=40_000)
    null.refresh(0, simulate)
    over = np.flatnonzero(simulate(1, 200_000)[0] > null.threshold(0.005))
    assert len(over) > 1250
    assert (np.diff(over) > 3).sum() == pytest.approx(1000, rel=0.2)


def test_a_changed_model_discards_old_replicates():
    null = SimulatedNull(window=1, patience=2)
    for index, (level, cells) in enumerate([(5.0, 100), (9.0, 110), (9.0, 400)]):
        null.refresh(index, lambda runs, length, level=level: np.full((runs, length), level), cells)
        assert null.threshold(0.1) == pytest.approx(9 if cells == 400 else 5)


@pytest.mark.parametrize("law", [stats.expon(), stats.lognorm(1), stats.pareto(1.5)], ids=["light", "heavy", "wild"])
def test_history_spends_its_budget_whatever_the_tail(law):
    history, alarms = History(1 / 300, patience=2), 0
    for score in 3 + law.rvs(45_000, random_state=2):
        alarmed = history.ready and score > history.threshold(1 / 300)
        alarms += alarmed
        history.learn(score, alarmed)
    assert alarms == pytest.approx(150, rel=0.25)
    assert len(history.peaks) <= 500


def test_history_of_a_constant_score_still_calibrates():
    history = History(0.01, patience=2)
    for _ in range(100):
        history.learn(0.0, False)
    assert history.ready
    assert 0 < history.threshold(0.01) < 10
    assert history.p_value(50.0) < 1e-6


@pytest.mark.parametrize(
    ("misfit", "outbreaks", "rise"), [(1, 0, 1), (1, 0.3, 1), (1.1, 0, 1.1), (0.7, 0, 1), (2, 0, 1.15)]
)
def test_the_threshold_follows_scores_that_run_high_but_not_outbreaks(misfit, outbreaks, rise):
    rng, null = np.random.default_rng(0), SimulatedNull(window=1, patience=2)
    null.refresh(0, lambda runs, length: rng.gumbel(4, 1, (runs, length)))
    before = null.threshold(1e-3)
    for score in misfit * rng.gumbel(4, 1, 3000) + 20 * (rng.random(3000) < outbreaks):
        null.compare(score)
    assert null.threshold(1e-3) / before == pytest.approx(rise, abs=0.025)
    assert null.p_value(null.threshold(1e-3)) == pytest.approx(1e-3)
