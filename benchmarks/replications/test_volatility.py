"""The volatility models and the reversible-jump HMM on long series of daily returns."""

import numpy as np
import pytest

import jaxregimes as rg
from jaxregimes.inference import mcmc, sweeps
from jaxregimes.inference.mixing import mixing
from jaxregimes.inference.sweeps import Chain
from jaxregimes.protocol import pad_series
from jaxregimes.runtime.compiled import make_seeds
from jaxregimes.runtime.placement import on_all_cores
from tests.support.data import growth
from tests.support.evidence import assert_covers, assert_same_posterior

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")


SV_IHMM = rg.StochasticVolatility("ihmm")


def test_the_default_mixture_converges_on_the_bundled_oil_returns():
    found = rg.fit(SV_IHMM, rg.datasets.load("oil_returns")).diagnostics
    assert found.converged
    assert found.ess >= 200
    assert found.structure.converged


@pytest.mark.parametrize(
    ("innovations", "expected"),
    [
        ("normal", {"persistence": (0.9915, 0.0015), "vol_of_vol": (0.159, 0.009)}),
        (
            "t",
            {
                "persistence": (0.9949, 0.0011),
                "vol_of_vol": (0.120, 0.008),
                "degrees_of_freedom": (10.0, 0.9),
            },
        ),
    ],
)
def test_usd_cad_agrees_with_r_stochvol(innovations, expected):
    fit = rg.fit(
        rg.StochasticVolatility(innovations), growth("usd_cad.csv"), warmup=50, draws=200, thin=3
    )
    print(fit.summary().loc[list(expected)].round(4))
    for name, (mean, sd) in expected.items():
        assert fit.summary().loc[name, "mean"] == pytest.approx(mean, abs=sd / 2)
        assert fit.summary().loc[name, "sd"] == pytest.approx(sd, rel=0.2)


def test_the_sp500_agrees_with_stochvoltmb():
    from arch.data import sp500

    prices = sp500.load().loc["2005":"2018", "Adj Close"]
    fit = rg.fit(rg.StochasticVolatility(leverage=True), prices, transform="log-diff")
    print(fit, fit.summary(), fit.forecast(2), sep="\n")
    assert fit.diagnostics.converged
    assert_covers(fit.summary(), {"leverage": -0.749, "persistence": 0.968, "vol_of_vol": 0.273})


@pytest.mark.parametrize(
    "model", [rg.StochasticVolatility("t"), rg.GARCH("t")], ids=lambda m: m.name
)
def test_float32_agrees_with_float64_on_12057_returns(model):
    fits = [
        rg.fit(model, growth("usd_cad.csv"), dtype=d, chains=2, draws=300)
        for d in ("float64", "float32")
    ]
    print(*(fit.summary() for fit in fits), sep="\n")
    assert fits[1].diagnostics.ess > 50
    assert_same_posterior(*fits)


@pytest.mark.parametrize(
    "model",
    [rg.StochasticVolatility("t"), rg.StochasticVolatility("ihmm"), rg.GARCH("t")],
    ids=repr,
)
def test_volatility_updates_match_refits_at_a_sample_of_dates(model):
    y = growth("usd_cad.csv").iloc[-500:]
    rows = rg.backtest({"m": model}, y, start=250, particles=512).forecasts
    gaps = []
    for seen in (450, 466, 482, 499):
        forecast, row = rg.fit(model, y[:seen], budget=1).forecast(1), rows.iloc[seen - 250]
        risk = forecast.value_at_risk(0.05).iloc[0]
        gaps.append(
            (
                row["log_score"] - forecast.logpdf(y.iloc[seen]).iloc[0],
                row["value_at_risk_0.05"] / risk - 1,
            )
        )
    print(np.round(gaps, 3))
    assert np.abs(gaps).max() < 0.1


def test_chains_from_one_and_from_ten_regimes_agree_on_daily_returns():
    model, y = rg.ReversibleJumpHMM(), growth("usd_cad.csv").to_numpy()[-2000:]
    data, hyper = pad_series(y, 0), model.hyperparameters(y)

    def counts(number):
        first, second = make_seeds(number, count=2)
        state = sweeps.start(
            model, first, data, hyper._replace(count_prior=np.eye(10)[-(number % 2)])
        )
        assert state.size == (1, 10)[number % 2]
        return mcmc.run_chain(model, second, Chain(state, {}), data, hyper, model.schedule)[1].size

    draws = np.array(on_all_cores(counts, range(4)))
    print([np.bincount(chain).tolist() for chain in draws], mixing(draws))
    assert mixing(draws)[1] <= 1.05
