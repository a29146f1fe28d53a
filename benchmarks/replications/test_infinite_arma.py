"""The infinite ARMA on the papers' series and designs, and on a Taylor rule."""

import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from tests.support.arma import simulate_arma
from tests.support.data import data_file, growth


def test_gdp_agrees_with_an_independent_implementation():
    y = growth("us_gdp_2014.csv")
    cp = rg.fit(rg.InfiniteARMA(prior="paper"), y)
    assert cp.regime_counts().loc[1, "mean"] == pytest.approx(1.00, abs=0.07)
    assert cp.regime_counts().loc[2, "variance"] == pytest.approx(0.92, abs=0.07)
    variance = cp.paths()["variance"].sel(quantile=0.5, time=["1975-01-01", "1995-01-01"])
    np.testing.assert_allclose(variance, [1.20, 0.31], atol=0.02)
    ms = rg.fit(rg.InfiniteARMA(persistence="ms", prior="paper"), y, draws=4000).regime_counts()
    assert ms.loc[1, "mean"] == pytest.approx(0.82, abs=0.07)
    assert ms["variance"].idxmax() == 4


MIDDLE = (np.arange(300) >= 99) & (np.arange(300) < 199)


DESIGNS = {
    "intercept": {"intercept": np.where(MIDDLE, -0.5, 1.5), "ar": 0.8, "ma": 0.5},
    "ar": {"intercept": 0.5, "ar": np.where(MIDDLE, 0.9, 0.5), "ma": 0.2},
    "ma": {"intercept": 0.5, "ar": 0.8, "ma": np.where(MIDDLE, -0.2, 0.5)},
    "variance": {"intercept": 0.5, "ar": 0.8, "ma": 0.2, "variance": np.where(MIDDLE, 2.5, 1.0)},
}


@pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
@pytest.mark.parametrize("design", DESIGNS)
def test_the_simulated_designs_put_the_change_in_the_right_group(design):
    """A sample of 300 often holds too little evidence to pay for two switches under the paper's
    prior: the variance design's likelihood ratio at the true dates is 10 to 13 in four of these
    five. So short samples must not blame the wrong group, and one three times as long must find
    the change."""
    right, wrong = ("variance", "mean") if design == "variance" else ("mean", "variance")

    def apart(seed, stretch):
        parameters = {
            k: np.repeat(v, stretch) if np.ndim(v) else v for k, v in DESIGNS[design].items()
        }
        y = simulate_arma(seed, 300 * stretch, **parameters)
        fit = rg.fit(rg.InfiniteARMA(prior="paper-2014"), y, draws=300)
        return 1 - fit.same_regime(50 * stretch, 150 * stretch)

    short, long = pd.DataFrame([apart(seed, 1) for seed in range(5)]), apart(0, 3)
    print(design, short.round(2).to_dict("list"), long.round(2).to_dict())
    assert short[wrong].max() < 0.5 < short[right].max()
    assert long[right] > 0.9 > 0.1 > long[wrong]


@pytest.mark.parametrize(("persistence", "expected"), [("cp", -340.0), ("ms", -336.1)])
def test_evidence_on_gdp_by_both_engines(persistence, expected):
    model, y = rg.InfiniteARMA(persistence=persistence, prior="paper"), growth("us_gdp_2014.csv")
    tempered, stepped = rg.fit(model, y, method="smc"), rg.fit(model, y)
    print([(fit.log_evidence, fit.log_evidence_se) for fit in (tempered, stepped)], tempered)
    assert tempered.log_evidence == pytest.approx(expected, abs=0.7)
    error = np.hypot(tempered.log_evidence_se, stepped.log_evidence_se)
    assert stepped.log_evidence == pytest.approx(tempered.log_evidence, abs=3 * error)


def test_on_gdp_the_infinite_arma_beats_the_plain_one():
    result = rg.backtest(
        {"arma": rg.ARMA(), "infinite": rg.InfiniteARMA()}, growth("us_gdp_2014.csv"), start="1987"
    )
    print(result)
    table = result.scores().droplevel("horizon")
    assert table["log_score"].idxmax() == table["crps"].idxmin() == "infinite"


def test_student_t_errors_take_2020_for_outliers():
    y = growth("us_gdp.csv")
    fit = rg.fit(rg.InfiniteARMA(innovations="t"), y)
    variance = fit.paths([0.5, 0.95])["variance"].to_pandas()
    band = fit.forecast(8).quantile([0.05, 0.95])
    print(fit, band, sep="\n")
    # The data leave open whether 2020 was a short episode, but not that it is over.
    assert variance.loc["2022":, 0.5].max() < 1.5 * variance.loc["2019-01-01", 0.5]
    assert variance.loc["2022":, 0.95].max() < variance.loc["1975-01-01", 0.5]
    assert fit.regime_counts().loc[1, "mean"] > 0.95
    assert band.min().min() > -1.5 and band.max().max() < 3


@pytest.mark.filterwarnings("ignore:.*the limit of 10 may bind")
@pytest.mark.parametrize("persistence", ["cp", "ms"])
def test_default_fits_converge_and_agree_with_particles(persistence):
    model, y = rg.InfiniteARMA(persistence=persistence), 12 * growth("us_pce_price_2012.csv")
    particles, checks = rg.fit(model, y, method="smc", budget=1), []
    print(particles.diagnostics, particles.regime_counts().round(2).T, sep="\n")
    for seed in range(3):
        fit = rg.fit(model, y, seed=seed)
        summary = fit.summary().loc[["mean_regimes", "variance_regimes", "log_likelihood"]]
        gap = (fit.regime_counts() - particles.regime_counts()).abs().max().max()
        checks.append((summary["r_hat"].max(), summary["ess_bulk"].min(), gap))
        print(checks[-1], fit.settings["lengthened"], fit.regime_counts().round(2).T, sep="\n")
    assert all(r_hat <= 1.05 and ess >= 200 and gap < 0.1 for r_hat, ess, gap in checks)


@pytest.mark.parametrize("method", ["mcmc", "smc"])
def test_the_taylor_rule_changed(method):
    table = rg.read_table(data_file("fred_qd.csv"))
    table["inflation"] = 100 * np.log(table["PCEPILFE"]).diff(4)
    rows = table.loc["1960":"2007"]
    exog = rows[["inflation", "UNRATE"]]
    fit = rg.fit(rg.InfiniteARMA(p=1, q=0), rows["FEDFUNDS"], exog=exog, method=method)
    assert fit.diagnostics.converged
    counts = fit.regime_counts(joint=True)
    assert fit.regime_counts()["mean"][1] < 0.05
    # By importance sampling, of three mean regimes with two of the variance.
    assert fit.log_evidence + np.log(counts[3, 2]) == pytest.approx(-208.1, abs=0.4)
