"""Runs find the main mode, weigh it rightly, and say so if they have not been there."""

import numpy as np
import pytest
from scipy import stats

import jaxregimes as rg
from jaxregimes.inference.evidence import better_evidence
from jaxregimes.inference.modes import partitions, weighing
from jaxregimes.inference.modes.search import Search
from tests.support import hidden_mode


def cut_at(*dates):
    return np.searchsorted(dates, np.arange(100), side="right")[None]


@pytest.mark.quick
def test_runs_are_in_one_mode_whatever_their_labels_but_not_with_an_outlier_set_apart():
    near = [[cut_at(50 + shift), 1 - cut_at(49), cut_at(51)] for shift in (0, 2)]
    outlier, elsewhere = [cut_at(50, 99)] * 3, [cut_at(10), cut_at(11), cut_at(9)]
    assert partitions.modes(np.array([*near, outlier, elsewhere])).tolist() == [0, 0, 1, 2]
    wandering = [cut_at(10), cut_at(50), cut_at(80)]
    assert not partitions.modes(np.array([near[0], wandering, elsewhere])).any()


@pytest.mark.quick
def test_a_bridge_allows_for_what_the_proposal_cannot_reach():
    rng, evidence = np.random.default_rng(0), 3.0
    proposals, draws = np.abs(rng.normal(size=160_000)), rng.normal(size=20_000)

    def log_weights(x):
        return evidence + np.where(x > 0, stats.norm.logpdf(x) - stats.halfnorm.logpdf(x), 1e30)

    assert weighing.bridge(log_weights(proposals), log_weights(draws)) == pytest.approx(3, abs=0.03)


@pytest.mark.quick
def test_a_precise_evidence_gives_way_to_a_vague_one_only_if_that_is_clearly_higher():
    precise, vague = np.linspace(-0.1, 0.1, 8), np.linspace(-1, 1, 8)
    assert better_evidence(precise, vague + 0.3) is precise
    assert better_evidence(precise, vague - 5) is precise
    assert better_evidence(precise, vague + 5).mean() == pytest.approx(5)
    scattered = np.array([-3.0, 5, 18, 8, 21, 23, 9, 5])  # as on monthly inflation
    assert better_evidence(precise, scattered) is precise


@pytest.mark.verify
def test_a_run_that_never_visits_a_scouts_mode_has_not_converged(monkeypatch, tmp_path):
    """One break must explain two steps. All chains are put on the lesser, where they agree."""
    y = np.random.default_rng(0).normal(size=150) + np.repeat([0, 20, 0], [30, 60, 60])
    model, starts = rg.ChangePointARMA(1, 0, 0), Search.starts

    def misplaced(search, count):
        states = starts(search, count)
        paths = np.broadcast_to(np.arange(states.paths.shape[-1]) >= 30, states.paths.shape)
        return states._replace(paths=paths.astype(np.int8))

    monkeypatch.setattr(Search, "starts", misplaced)
    with pytest.warns(rg.ConvergenceWarning, match="a mode that it never visited"):
        fit = rg.fit(model, y, draws=400, thin=2)
    assert fit.breaks()["date"].tolist() == [30]
    assert fit.diagnostics.r_hat < 1.05
    fit.save(tmp_path / "fit.nc")
    assert not rg.load(tmp_path / "fit.nc").diagnostics.converged
    assert rg.fit(model, y).breaks()["date"].tolist() == [90]


@pytest.mark.verify
@pytest.mark.parametrize("method", ["mcmc", "smc"])
def test_three_recurring_regimes_get_the_weight_that_importance_sampling_gives(method):
    y, exog = hidden_mode.simulate()
    fit = rg.fit(hidden_mode.MODEL, y, exog=exog, method=method)
    (one, _), (three, size) = (
        hidden_mode.log_share(y, exog.to_numpy(), fit._posterior.hyper, path)
        for path in (0 * hidden_mode.PATH, hidden_mode.PATH)
    )
    assert size > 200
    assert three - one > 5
    counts = fit.regime_counts()["mean"]
    print(counts, fit.log_evidence, one, three)
    assert fit.diagnostics.converged
    assert counts[1] < 0.02
    assert fit.log_evidence + np.log(counts[3]) == pytest.approx(three, abs=0.4)
