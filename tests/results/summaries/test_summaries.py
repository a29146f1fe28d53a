"""The label-free summaries, on draws made by hand so that the right answer is known."""

import numpy as np
import pytest

from jaxregimes.inference.mixing import mixing
from jaxregimes.results.summaries.breaks import find_breaks
from jaxregimes.results.summaries.diagnostics import crowding
from jaxregimes.results.summaries.draws import GroupDraws
from jaxregimes.results.summaries.relabel import impulse_responses, relabel

DRAWS, DATES = 2000, 200


def changes_at(*dates):
    changes = np.zeros((DRAWS, DATES), bool)
    for date in dates:
        changes[np.arange(DRAWS), np.asarray(date).astype(int)] = True
    return changes


def test_one_break_of_uncertain_date_is_one_row():
    (found,) = find_breaks(changes_at(np.random.default_rng(0).normal(100, 12, DRAWS)), 0.5)
    assert found.probability > 0.97
    assert (found.earliest, found.latest) == pytest.approx((80, 119), abs=3)


def test_adjacent_sure_breaks_stay_apart():
    assert [(b.date, b.probability) for b in find_breaks(changes_at(50, 51, 199), 0.5)] == [
        (50, 1),
        (51, 1),
        (199, 1),
    ]


@pytest.mark.parametrize("rate", [0.05, 0.8])
def test_scattered_switches_are_no_break(rate):
    assert not find_breaks(np.random.default_rng(0).random((DRAWS, DATES)) < rate, 0.5)


def shuffled_regimes(states=5):
    """Regimes with values 3, 1 and 2, the last short and of uncertain date, labelled at random."""
    rng = np.random.default_rng(0)
    truth = np.tile((np.arange(DATES) >= 60).astype(int), (DRAWS, 1))
    truth[np.arange(DRAWS), rng.integers(100, 110, DRAWS)] = 2
    labels = rng.permuted(np.tile(np.arange(states), (DRAWS, 1)), axis=1)
    values = np.empty((DRAWS, states))
    np.put_along_axis(values, labels, rng.normal([3, 1, 2, 9, 9][:states], 0.1, values.shape), 1)
    paths = np.take_along_axis(labels, truth, 1).astype(np.int8)
    return GroupDraws(paths, values < 5, {"x": values})


def test_relabelling_undoes_label_switching():
    parameters = relabel(shuffled_regimes(), 3).parameters()
    np.testing.assert_allclose(parameters["x"].mean(axis=0), [3, 1, 2], atol=0.01)
    np.testing.assert_allclose(parameters["x"].std(axis=0), 0.1, atol=0.01)
    np.testing.assert_allclose(parameters["duration"].mean(axis=0), [60, 69.5, 1])


def test_impulse_responses_match_statsmodels():
    from statsmodels.tsa.arima_process import arma2ma

    given = {"intercept": 0.0, "ar1": 0.5, "ar2": -0.3, "ma1": 0.4}
    found = impulse_responses({k: np.full((1, 1), v) for k, v in given.items()}, 6)
    np.testing.assert_allclose(found.ravel(), arma2ma([1, -0.5, 0.3], [1, 0.4], 7))


def test_a_nearly_full_chain_gets_advice():
    assert "max_regimes=8" in crowding({"mean_regimes": np.array([2, 3])}, ("max_regimes", 4))[0]
    assert not crowding({"mean_regimes": np.array([2, 3])}, ("max_regimes", 5))


def test_chains_stuck_apart_fail_and_chains_stuck_together_pass():
    assert mixing(np.repeat([[1], [2]], 100, axis=1))[1] == np.inf
    assert mixing(np.ones((2, 100))) == (200, 1)
