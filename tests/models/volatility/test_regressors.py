import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes.workflows.preparation import share_exog
from tests.models.volatility.test_geweke import PRIOR, rounded, statistics
from tests.support.evidence import assert_covers
from tests.support.geweke import failures, geweke_z
from tests.support.likelihood import assert_likelihood_is_the_programs

RNG = np.random.default_rng(0)
EXOG = pd.DataFrame({"x": 5 + 3 * RNG.normal(size=402), "z": RNG.random(402) < 0.2}, dtype=float)
Y = pd.Series(0.3 * EXOG["x"] + np.exp(0.75 * EXOG["z"]) * RNG.normal(size=402))
BOTH = {"regressors": "x", "variance_regressors": "z"}


@pytest.mark.parametrize(
    "model",
    [rg.GARCH("t", p=1, **BOTH), rg.StochasticVolatility(p=1, **BOTH)],
    ids=lambda model: model.name,
)
def test_the_likelihood_is_the_programs(model, x64):
    assert_likelihood_is_the_programs(model, Y[:20].to_numpy(), EXOG[:20].to_numpy())


@pytest.mark.verify
@pytest.mark.parametrize("innovations", ["t", "dpm"])
def test_the_sweep_keeps_the_joint_distribution(innovations):
    def with_effects(sites):
        return statistics(
            {name: x for name, x in sites.items() if name != "intercept"}
            | {"intercept": 0 * sites["y"]}
        )

    model = rg.StochasticVolatility(innovations, max_regimes=3, prior=PRIOR, **BOTH)
    given = {
        "hyper": rounded(model),
        "exog": np.random.default_rng(1).normal(size=(8, 2)),
        "gaps": (3,),
    }
    assert not failures(geweke_z(model, with_effects, **given))


@pytest.mark.extended
@pytest.mark.parametrize("kind", [rg.GARCH, rg.StochasticVolatility])
def test_the_effects_are_found_and_used_in_forecasts_checks_and_backtests(kind):
    model = kind(variance_regressors="z")
    fit = rg.fit(model, Y[:400], exog=EXOG)
    print(fit)
    assert fit.diagnostics.converged and fit.check()["passed"].all()
    assert_covers(fit.summary(), {"x": 0.3, "variance_slope_z": 1.5, "intercept": 0.0}, 3)
    ahead = fit.forecast(2, exog={"x": [0, 10], "z": [0, 1]})
    np.testing.assert_allclose(ahead.mean, [0, 3], atol=0.3)
    np.testing.assert_allclose(ahead.draws.std(), [1, np.exp(0.75)], rtol=0.2)
    rows = rg.backtest({"m": model}, Y, exog=EXOG, start=400, particles=256).forecasts
    assert rows["log_score"][0] == pytest.approx(fit.forecast(1).logpdf(Y[400]).item(), abs=0.08)


def test_beside_other_models_one_of_volatility_stays_a_plain_baseline():
    models = {"plain": rg.GARCH(), "named": rg.GARCH(regressors="x"), "arma": rg.ARMA()}
    assert share_exog(models, "exog") == {"plain": None, "named": "exog", "arma": "exog"}
    assert share_exog({"plain": rg.GARCH()}, "exog") == {"plain": "exog"}


def test_new_options_at_their_defaults_leave_the_names_of_finished_runs_alone():
    assert repr(rg.GARCH(prior=rg.GARCHPrior())) == (
        "GARCH(innovations='normal', asymmetric=False, time_varying=False, p=0, prior=GARCHPrior("
        "location=None, scale=None, terms_scale=1.0, constant_scale=1.0, degrees_mean=10.0))"
    )
    for kind in (rg.StochasticVolatility, rg.InfiniteHMM, rg.Multifractal):
        assert repr(kind()).endswith("prior='auto')")
    assert "form" not in repr(rg.MarkovSwitchingARMA())
