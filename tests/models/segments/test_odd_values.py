"""Series that are not normal segments: each is handled, or its cause is named."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import jaxregimes as rg
from jaxregimes.models.segments.families.binomial import BetaBinomial

T = np.arange(300)
DAYS = pd.date_range("2020", periods=300)
NOISE, UNIFORM = np.random.default_rng(0).normal(size=300), np.random.default_rng(1).random(300)


@pytest.mark.parametrize(
    ("y", "advice"),
    [
        (np.round(lfilter([1], [1, -0.95], 0.3 * NOISE)), "coarsely rounded"),
        ((UNIFORM < 0.1) * np.exp(NOISE), "mostly zeros"),
        (1.0 * (UNIFORM < 0.2), 'Use Segments(family="binomial")'),
        (np.repeat(NOISE[:60], 5), "repeated 5 times"),
        (7 + 1.0 * (T >= 200), "constant but for a few changes"),
    ],
    ids=["rounded", "zeros", "binary", "repeats", "constant"],
)
def test_ties_are_named_as_the_cause(y, advice):
    text = str(rg.fit(rg.Segments(), y))
    assert advice in text and "DOES NOT FIT" in text and "Use p=" not in text


def test_a_random_walk_with_a_break_gets_a_caution():
    assert "random walk" in str(rg.fit(rg.Segments(), np.cumsum(NOISE) + 15 * (T >= 150)))
    assert "random walk" not in str(rg.fit(rg.Segments(), NOISE + 0.1 * np.abs(T - 150)))


@pytest.mark.parametrize("dates", [[50], [50, 51, 52, 53, 54, 55], [299]], ids=str)
@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_a_fill_value_is_as_good_as_missing(dates, family):
    y = np.random.default_rng(0).poisson(np.where(T < 200, 30, 60))
    model, filled = rg.Segments(family=family), np.isin(T, dates)
    fit, clean = (rg.fit(model, np.where(filled, fill, y)) for fill in (1e20, np.nan))
    assert set(dates) <= set(fit.outliers().index)
    assert fit.log_evidence == pytest.approx(clean.log_evidence, abs=0.5)
    pd.testing.assert_frame_equal(fit.check(), clean.check(), rtol=0.05, atol=0.05)
    pd.testing.assert_frame_equal(fit.breaks(), clean.breaks(), rtol=0.03)
    assert abs(fit.forecast(1).mean.iloc[0] - 60) < 2


def test_a_fill_value_does_not_flatten_the_figure():
    top = rg.fit(rg.Segments(), np.where(T == 50, 1e20, NOISE)).plot().axes[0]
    plt.close("all")
    assert top.get_ylim()[1] < 20


def test_a_burst_of_three_is_set_aside_whole_and_one_of_four_is_a_segment():
    three, four = (rg.fit(rg.Segments(), NOISE + 10 * ((T >= 99) & (t > T))) for t in (102, 103))
    assert three.outliers().index.tolist() == [99, 100, 101] and three.breaks().empty
    assert four.outliers().empty and four.breaks()["date"].tolist() == [99, 103]


def test_outliers_that_recur_get_a_word():
    fit = rg.fit(rg.Segments(), pd.Series(NOISE + 10 * (DAYS.day == 1), DAYS))
    assert "Outliers recur, on day 1 of the month, and forecasts leave them out" in str(fit)
    assert "about every 50 observations" in str(rg.fit(rg.Segments(), NOISE + 10 * (T % 50 == 9)))
    assert "recur" not in str(rg.fit(rg.Segments(), NOISE + 10 * np.isin(T, [9, 30, 150, 220])))


def test_states_that_recur_are_sent_to_a_switching_model():
    advice, states = 'Use InfiniteARMA(persistence="ms")', T // 30
    assert advice in str(rg.fit(rg.Segments(), NOISE + 6 * (states % 2)))
    assert advice in str(rg.fit(rg.Segments(), NOISE * 8 ** (states % 2)))
    assert advice not in str(rg.fit(rg.Segments(), NOISE + 9 * states))
    slopes = np.resize([1, 0.2, -1, -0.2], 10)[states]  # up and down again, and never at rest
    assert advice not in str(rg.fit(rg.Segments(), NOISE + 2 * slopes.cumsum()))


def test_a_regressor_that_is_constant_within_segments_is_named():
    launch = pd.DataFrame({"launch": 1.0 * (T >= 180)}, DAYS)
    with pytest.warns(UserWarning, match="'launch' is constant within segments.*2020-06-29"):
        fit = rg.fit(rg.Segments(), 8 * launch["launch"] + NOISE, exog=launch)
    assert "constant within segments" in str(fit)
    with warnings.catch_warnings(action="error"):
        rg.fit(rg.Segments(), NOISE, exog=1.0 * (T % 7 == 0))


def test_successes_out_of_trials(tmp_path):
    rng = np.random.default_rng(0)
    trials = rng.integers(0, 400, 300)
    y = np.where(T == 77, np.nan, rng.binomial(trials, np.where(T < 200, 0.3, 0.9)))
    rg.fit(rg.Segments(family="binomial"), y, exog=trials).save(tmp_path / "fit.nc")
    fit = rg.load(tmp_path / "fit.nc")
    (row,) = fit.breaks(major=True).itertuples()
    assert row.date == 200 and row.change == pytest.approx(0.6, abs=0.01)
    assert fit.check()["passed"].all() and fit.residuals().std() == pytest.approx(1, abs=0.1)
    assert fit.missing()["mean"].iloc[0] == pytest.approx(0.3 * trials[77], rel=0.05)
    forecast = fit.update(45, exog=[50]).forecast(2, [10, 1000])
    assert (forecast.draws <= [10, 1000]).all(axis=None)
    np.testing.assert_allclose(forecast.quantile(0.5), [9, 900], rtol=0.01)
    assert forecast.logpdf(9).iloc[0] == pytest.approx(stats.binom.logpmf(9, 10, 0.9), abs=0.02)


def test_zeros_and_ones_need_no_trials():
    model, y = rg.Segments(family="binomial"), 1 * (np.where(T < 150, 0.1, 0.7) > UNIFORM)
    assert rg.suggest(y) == model and rg.fit(model, 1 * (UNIFORM < 0.2)).breaks().empty
    assert abs(rg.fit(model, y).breaks(major=True)["date"].item() - 150) < 6
    assert rg.backtest({"m": model}, y, start=297).forecasts["mean"].between(0.6, 0.8).all()
    assert rg.fit(model, 3 * y + T % 2, exog=np.full(300, 4)).forecast(1, [4]).mean.item() > 2
    for message, values, trials in [("out of 1", 2 * y, None), ("whole numbers", y, 1.5 + T)]:
        with pytest.raises(rg.InputError, match=message):
            rg.fit(model, values, exog=trials)


@pytest.mark.parametrize("law", [(20, 2.0, 5.0), (5000, 1.0, 900.0), (150, 40.0, 30.0)], ids=str)
def test_the_beta_binomial_tail_matches_scipys(law):
    y, theirs = np.arange(0.0, min(law[0], 150) + 1), stats.betabinom(*law)
    np.testing.assert_allclose(
        BetaBinomial(*law).below(y), theirs.cdf(y) - theirs.pmf(y) / 2, atol=0.002
    )


def test_the_mean_of_a_long_forecast_is_no_noise():
    fit = rg.fit(rg.Segments(), NOISE[:100])
    means = np.array([fit.forecast(200, seed=seed).mean.iloc[-1] for seed in range(2)])
    assert np.ptp(means) < 0.1 and abs(means.mean()) < 0.3


def test_that_mean_is_the_one_of_the_futures_beside_a_trend():
    forecast = rg.fit(rg.Segments(), 0.5 * T[:40] + NOISE[:40] + 9 * (T[:40] // 10 % 2)).forecast(9)
    error = forecast.draws.std() / np.sqrt(len(forecast.draws))
    assert (error < 0.4).all() and (abs(forecast.mean - forecast.draws.mean()) < 4 * error).all()


def test_a_mean_in_levels_stays_below_its_upper_quantile():
    fit = rg.fit(rg.Segments(), np.exp(NOISE[:60] / 2), transform="log")
    table = fit.forecast(200).levels().to_frame()
    assert (table["mean"] <= table["95%"]).all()
    assert table["mean"].iloc[0] == pytest.approx(np.exp(fit.y).mean(), rel=0.05)
