"""A misfit is named with its remedy, and the remedy passes."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxregimes as rg
from jaxregimes.cli import main
from jaxregimes.results.checks import statistics
from jaxregimes.results.checks.residuals import Residuals
from jaxregimes.results.checks.table import check_table, failures, main_advice
from tests.support import cases
from tests.support.arma import simulate_arma
from tests.support.cases import DATES, PATTERN, noise

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
SHORT = {"chains": 2, "warmup": 50, "draws": 100}


def table_for(z, model=None):
    """Of a model that always expected a standard normal."""
    replicates = np.random.default_rng(9).normal(size=(50, len(z)))
    found = Residuals(z, 0 * z, z, replicates, np.zeros(len(z), bool))
    return check_table(found, model or rg.ARMA(), pd.RangeIndex(len(z)))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("z", "name", "remedy"),
    [
        (simulate_arma(0, 200, ar=0.4), "autocorrelation", "p=2"),
        (noise(0) + PATTERN[DATES % 12] / 4, "seasonality", "season=12"),
        (noise(0) + (DATES - 100) / 150, "trend", "trend=True"),
        (noise(0) + 6 * (DATES == 50), "outliers", 'innovations="t"'),
        (noise(0) * np.where(noise(1) > 0.5, 1.3, 0.4), "tails", 'innovations="t"'),
        (
            np.sign(noise(0)) * (1 + simulate_arma(1, 200, ar=0.8) / 9),
            "volatility_clustering",
            "Sto",
        ),
    ],
)
def test_each_check_finds_its_own_fault(z, name, remedy):
    table = table_for(z)
    assert list(main_advice(table)) == [name] and remedy in table.loc[name, "advice"]


def test_the_statistics_are_those_of_scipy_and_statsmodels():
    from statsmodels.stats.diagnostic import acorr_ljungbox

    z = np.random.default_rng(0).standard_t(8, 150)
    assert statistics.tails(z).p_value == pytest.approx(
        stats.kurtosistest(z, 0, alternative="greater")[1]
    )
    np.testing.assert_allclose(statistics.autocorrelation(z)[:2], acorr_ljungbox(z, [10]).iloc[0])


@pytest.mark.parametrize("n", [3, 12, 17, 30])
def test_a_short_series_gets_finite_answers(n):
    table = table_for(noise(0)[:n])
    assert table["passed"].all() and np.isfinite(table["statistic"]).all()
    assert ("too few" in table["advice"].iloc[0]) == (n < 12)


def test_the_default_model_suits_gdp(gdp_fit, gdp):
    table = gdp_fit.check()
    assert list(table) == ["passed", "statistic", "advice"] and table["passed"].all()
    assert "pass all 7 checks" in str(gdp_fit)
    residuals, errors = gdp_fit.residuals(), (gdp - gdp_fit.fitted()).dropna()
    assert residuals.index.equals(gdp.index[1:]) and errors.index.equals(gdp.index[1:])
    variance = gdp_fit.paths([0.5])["variance"].to_numpy()[1:, 0]
    assert np.corrcoef(residuals, errors / np.sqrt(variance))[0, 1] > 0.98


@pytest.mark.parametrize(
    ("y", "name", "remedy"),
    [
        (cases.seasonal(), "seasonality", "Use season=12."),
        (cases.counts(), "support", "For regimes that recur, use SwitchingCounts()."),
        (cases.spiked(), "outliers", 'Use innovations="t".'),
        (cases.trending(), "trend", "Use trend=True."),
    ],
    ids=["season", "counts", "spike", "trend"],
)
def test_the_default_model_says_what_it_lacks_without_a_warning(y, name, remedy):
    fit = rg.fit(rg.InfiniteARMA(), y, **SHORT)
    with warnings.catch_warnings(action="error"):
        table, text = fit.check(), str(fit)
    assert failures(table)[0] == name and table.loc[name, "advice"].endswith(remedy)
    assert "THE MODEL DOES NOT FIT" in text and remedy in text


def test_overdispersed_counts_are_not_sent_to_a_poisson_law():
    y = np.random.default_rng(0).negative_binomial(1, 0.2, 200)
    assert "SwitchingCounts" in rg.fit(rg.Segments(), y).check().loc["support", "advice"]


def test_counts_pass_as_counts():
    fit = rg.fit(rg.Segments(family="poisson"), cases.counts())
    assert fit.check()["passed"].all() and fit.forecast(1).cdf(-0.5).item() == 0
    assert stats.kstest(fit.residuals(), "norm").pvalue > 0.01


@pytest.mark.extended
def test_with_its_season_the_step_is_found_and_forecasts_are_right():
    fit = rg.fit(rg.InfiniteARMA(season=12), cases.seasonal(), budget=1)
    assert fit.check()["passed"].all()
    (found,) = fit.breaks().itertuples()
    assert found.earliest <= fit.y.index[120] <= found.latest
    assert "the level rose from" in str(fit) and "intercept rose" not in str(fit)
    errors = fit.forecast(12).mean - (11.5 + PATTERN[np.arange(200, 212) % 12])
    print("largest error", errors.abs().max())
    assert errors.abs().max() < 0.5


@pytest.mark.extended
@pytest.mark.parametrize("size", [10, 100])
def test_with_t_errors_a_spike_leaves_the_bands_alone(size):
    y = cases.spiked(size, size)
    assert "outliers" in failures(rg.fit(rg.InfiniteARMA(), y, budget=1).check())
    fit = rg.fit(rg.InfiniteARMA(innovations="t"), y, budget=1)
    low, high = fit.forecast(1).quantile([0.05, 0.95]).iloc[0]
    print(fit, "width over the true one", (high - low) / 3.29)
    assert not {"outliers", "tails"} & set(failures(fit.check()))
    assert 0.75 < (high - low) / 3.29 < 1.5


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_a_long_series_residuals_from_the_draws_are_near_the_exact_ones(family, monkeypatch):
    y = np.random.default_rng(0).poisson(np.repeat([30, 60], 150)).astype(float)
    y[[7, 90]] = np.nan, 200
    exact = rg.fit(rg.Segments(family=family), y).residuals()
    monkeypatch.setattr("jaxregimes.results.findings.LONGEST_EXACT", 0)
    drawn = rg.fit(rg.Segments(family=family), y).residuals()
    # The exact ones must learn each segment's level as it goes, which moves them by 1 / sqrt(age).
    assert drawn.index.equals(exact.index) and (drawn - exact).abs().median() < 0.15
    assert drawn.idxmax() == 90 and drawn.drop(90).std() == pytest.approx(1, abs=0.1)


@pytest.mark.extended
def test_with_its_trend_a_trending_series_passes():
    fit = rg.fit(rg.InfiniteARMA(trend=True), cases.trending(), budget=1)
    assert fit.check()["passed"].all() and "the slope rose from 0." in str(fit)


def test_a_failure_shows_in_json_a_batch_and_just_after_the_reports_findings(tmp_path, capsys):
    panel = pd.DataFrame({"seasonal": cases.seasonal(), "plain": cases.monthly(noise(0))})
    panel.to_csv(source := tmp_path / "panel.csv")
    line = [str(source), "--model", "segments"]
    assert main(["fit", *line, "--column", "seasonal", "--json", "--out", str(tmp_path / "a")]) == 0
    out, err = capsys.readouterr()
    rows = {row["check"]: row for row in json.loads(out)["checks"]}
    assert not rows["seasonality"]["passed"] and not err
    page = (tmp_path / "a" / "report.html").read_text()
    assert page.index("Findings") < page.index("Use season=12.") < page.index("Number of regimes")

    fits = rg.fit_many(rg.Segments(), panel)
    assert fits.summary().loc["plain", "checks"] == "passed"
    assert "season=12" in fits.summary().loc["seasonal", "advice"]
    assert "failed: seasonality" in str(fits)


def test_a_small_chance_of_impossible_values_is_not_printed_as_none():
    y = np.random.default_rng(0).normal(2.8, 1, 6000)
    passed, chance, advice = rg.fit(rg.Segments(), y[y > 0]).check().loc["support"]
    assert not passed and 0.001 < chance < 0.005
    assert f"a {100 * chance:.1f}% chance" in advice
