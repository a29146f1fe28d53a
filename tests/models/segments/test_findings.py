"""What a user gets from `Segments`: words, figures, alerts, backtests, batches and errors."""

import json
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jaxregimes as rg
from jaxregimes.cli import main
from jaxregimes.data.clock import read_clock
from jaxregimes.data.dates import future_index
from jaxregimes.workflows.backtest import recording

T = np.arange(200)
MONTHS = pd.date_range("2000", periods=200, freq="MS")
LINES = np.where(T < 120, 0.1 * T / 12, -1.5 + 0.4 * (T - 120) / 12)
PATTERN = np.array([3, 1, 0, -1, -2, -2, -1, 0, 0, -1, -1, 4.0])


def noise(n=200, seed=0):
    return np.random.default_rng(seed).normal(size=n)


def dates_of(fit):
    return fit.breaks()["date"].tolist()


@pytest.fixture(scope="module")
def kinked():
    y = pd.Series(LINES + 0.01 * noise(), MONTHS, name="<b>sales</b>")
    y.iloc[50] += 1
    y.iloc[80:84] = np.nan
    return rg.fit(rg.Segments(), y)


def test_a_break_in_words(kinked):
    text = str(kinked)
    assert "2010-01: the level fell by 2.5; the slope rose from 0.1 to 0.4 a year (" in text
    assert "An isolated outlier was set aside: 2004-03." in text
    assert "Exact, with 1,000 independent draws." in text
    assert kinked.diagnostics.converged and kinked.log_evidence_se == 0


def test_paths_gaps_and_forecasts_follow_the_lines(kinked):
    np.testing.assert_allclose(kinked.paths([0.5])["level"][:, 0], LINES, atol=0.01)
    np.testing.assert_allclose(kinked.missing()["50%"], LINES[80:84], atol=0.01)
    np.testing.assert_allclose(kinked.missing()["sd"], 0.01, rtol=0.3)
    ahead = LINES[-1] + 0.4 * np.arange(1, 13) / 12
    np.testing.assert_allclose(kinked.forecast(12).quantile(0.5), ahead, atol=0.01)
    assert kinked.regimes().loc[("segment", 2, "duration"), "mean"] == 80
    assert kinked.regime_probability("segment").iloc[[119, 120]].round(2).values.tolist() == [
        [1, 0],
        [0, 1],
    ]
    assert kinked.same_regime_matrix("segment").iloc[0, [10, 150]].round(1).tolist() == [1, 0]
    assert list(kinked.change_table()) == ["2000-01 to 2009-12", "2010-01 to 2016-08"]


def test_the_figure_and_the_report(kinked, tmp_path):
    lines = {line.get_label(): line.get_ydata() for line in kinked.plot().axes[0].lines}
    plt.close("all")
    np.testing.assert_allclose(lines["fitted level"], np.insert(LINES, 120, np.nan), atol=0.01)
    page = kinked.report(tmp_path / "page.html").read_text()
    assert "<h2>Outliers</h2>" in page and "method=&#39;exact&#39;" in page and "<b>" not in page


def test_one_step_laws_cover_outliers_and_skip_gaps(kinked):
    laws = kinked._solution.one_step()
    assert laws.dates.tolist() == [t for t in T if not 80 <= t < 84]
    assert laws.mean[50] == pytest.approx(LINES[50], abs=0.01) and laws.pit[50] > 0.999


def test_a_fit_can_be_sent_to_another_process(kinked):
    assert str(pickle.loads(pickle.dumps(kinked)).update(1.2)) == str(kinked.update(1.2))


def test_a_saved_fit_goes_on_as_the_original_does(kinked, tmp_path):
    kinked.save(tmp_path / "fit.nc")
    loaded = rg.load(tmp_path / "fit.nc")
    assert str(loaded) == str(kinked) and str(loaded.update(1.2)) == str(kinked.update(1.2))
    pd.testing.assert_frame_equal(loaded.break_probability(), kinked.break_probability())
    pd.testing.assert_frame_equal(loaded.forecast(2).draws, kinked.forecast(2).draws)


@pytest.mark.parametrize("size", [6, 20, -1e6])
@pytest.mark.parametrize("dates", [[0], [70], [70, 71], [198]], ids=str)
def test_an_isolated_outlier_makes_no_break(size, dates):
    y = noise() + 3 * (T >= 120)
    y[dates] += size
    fit = rg.fit(rg.Segments(), y)
    assert dates_of(fit) == [120] and set() < set(fit.outliers().index) <= set(dates)
    assert fit.forecast(1).quantile(0.95).iloc[0] < 5.2


def test_the_tip_of_a_steep_kink_is_no_outlier():
    fit = rg.fit(rg.Segments(), 5 * np.abs(T - 120) + noise())
    assert 120 not in fit.outliers().index and dates_of(fit) in ([120], [121])


@pytest.mark.parametrize("y", [noise() * np.where(T < 120, 100, 1), noise() + 1e9 * (T >= 120)])
def test_a_segment_keeps_its_own_variance_beside_vast_changes(y):
    fit = rg.fit(rg.Segments(), y)
    assert dates_of(fit) == [120]
    assert fit.summary()["mean"]["last_variance"] == pytest.approx(1, abs=0.5)


def test_without_the_screen_an_outlier_is_two_breaks():
    model = rg.Segments(outliers=False, min_length=1)
    assert dates_of(rg.fit(model, noise() + 20 * (T == 70))) == [70, 71]


def test_a_trend_or_persistence_is_cut_into_steps_only_if_it_is_ruled_out():
    for y in (0.05 * T + noise(), lfilter([1], [1, -0.9], noise()), np.cumsum(0.3 + noise())):
        assert not dates_of(rg.fit(rg.Segments(), y))
        assert len(dates_of(rg.fit(rg.Segments(trend=False, p=0), y))) > 2


def test_a_step_under_persistent_noise_and_a_regressor_is_read_as_a_level():
    x = 5 + noise(600, 1)
    y = 10 + 8 * (np.arange(600) >= 300) + lfilter([1], [1, -0.6], noise(600) + 2 * (x - 5))
    regimes = rg.fit(rg.Segments(), y, exog=pd.Series(x, name="price")).regimes().loc["segment"]
    for name, truth in {"level": [10, 18], "ar1": 0.6, "price": 2, "variance": 1}.items():
        found = regimes.xs(name, level="parameter")
        assert (np.abs(found["mean"] - truth) < 3 * found["sd"]).all(), name


def test_a_season_uncovers_a_step():
    y = pd.Series(PATTERN[T % 12] + 1.5 * (T >= 100) + 0.5 * noise(), MONTHS)[:150]
    fit = rg.fit(rg.Segments(season=12), y, draws=100)
    assert fit.diagnostics.converged and "Nearly exact" in str(fit)
    assert dates_of(fit) == [MONTHS[100]] and fit.outliers().empty
    ahead = PATTERN[np.arange(150, 162) % 12] + 1.5
    assert np.abs(fit.forecast(12).quantile(0.5) - ahead).max() < 0.5
    assert rg.compare({"season": fit, "none": rg.fit(rg.Segments(), y)}).index[0] == "season"


def test_counts_with_an_exposure():
    rng = np.random.default_rng(0)
    exposure = rng.uniform(1, 20, 200)
    y = rng.poisson(exposure * np.where(T < 120, 1.0, 0.3))
    fit = rg.fit(rg.Segments(family="poisson"), y, exog=exposure)
    assert abs(dates_of(fit)[0] - 120) < 3 and "the rate fell from" in str(fit)
    forecast = fit.forecast(2, [10, 100])
    assert (forecast.draws >= 0).all(axis=None) and (forecast.draws % 1 == 0).all(axis=None)
    np.testing.assert_allclose(forecast.quantile(0.5), [3, 30], rtol=0.15)
    with pytest.warns(UserWarning, match="times as much as Poisson"):
        rg.fit(rg.Segments(family="poisson"), y)


@pytest.mark.parametrize("kind", ["numbers", "stamps", "sparse months"])
def test_slopes_are_per_unit_of_uneven_time_with_no_warning(kind):
    times = np.cumsum(np.random.default_rng(0).integers(1, 9, 61)) / (1 if "months" in kind else 4)
    index = {
        "numbers": pd.Index(times),
        "stamps": pd.Timestamp("2020") + pd.to_timedelta(times, "D"),
        "sparse months": pd.PeriodIndex.from_ordinals((12 * times // 12).astype(int), freq="M"),
    }[kind]
    y = pd.Series(2 * times + 0.1 * noise(61), index)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = rg.fit(rg.Segments(), y.iloc[:58]).update(y.iloc[58:])
        rg.backtest({"m": rg.Segments()}, y, start=0.95)
        rg.fit_many(rg.Segments(), {"y": y})
    assert not dates_of(fit) and fit.outliers().empty
    slope = fit.summary()["mean"]["last_slope"]
    assert slope == pytest.approx(24 if "months" in kind else 2, rel=0.01)


@pytest.mark.parametrize(
    ("index", "step", "words"),
    [
        (pd.period_range("2000Q1", periods=9, freq="Q"), 0.25, "a year"),
        (pd.bdate_range("2024-01-01", periods=9), 1, "a business day"),
        (pd.date_range("2024-03-27", periods=9, tz="Europe/Paris"), 1, "a day"),
        (pd.date_range("2024-03-31", periods=9, freq="h", tz="Europe/Paris"), 1 / 24, "a day"),
        (pd.RangeIndex(9), 1, "a step"),
    ],
)
def test_regular_dates_are_evenly_spaced(index, step, words):
    clock = read_clock(index, future_index(index, 7))
    np.testing.assert_allclose(clock.times, step * np.arange(16))
    assert clock.per_unit == words


@pytest.mark.extended
def test_long_forecasts_of_a_random_walk_do_not_explode():
    y = np.cumsum(noise(40))
    for p in ("auto", 3):
        bands = rg.fit(rg.Segments(p=p, trend=False), y).forecast(400).draws.iloc[:, -1]
        assert np.abs(bands).max() < 1e6 and np.abs(bands.quantile([0.05, 0.95])).max() < 400


def test_a_five_sigma_step_in_the_last_three_dates_is_flagged():
    """It could be a rise in variance from a date or two before, so an alert looks back eight."""
    fits = [rg.fit(rg.Segments(), noise(seed=seed) + 5 * (T >= 197)) for seed in range(20)]
    three, eight = np.array([[fit.changed_within(k)["segment"] for fit in fits] for k in (3, 8)])
    assert (eight > 0.9).mean() >= 0.9 and np.median(three) > 0.9


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.extended) for s in (1, 2))]
)
def test_500_updates_of_noise_raise_at_most_one_alert(seed):
    y, alerts = noise(600, seed), 0
    fit = rg.fit(rg.Segments(), y[:100], chains=1, draws=4)
    for value in y[100:]:
        fit = fit.update(value)
        alerts += fit.changed_within(8)["segment"] >= 0.9
    assert alerts <= 1


def test_every_model_says_whether_it_changed_lately(gdp_fit):
    assert gdp_fit.changed_within(4).max() < 0.5 and gdp_fit.changed_within(999)["variance"] > 0.9
    pd.testing.assert_series_equal(
        gdp_fit.changed_within(1), gdp_fit.break_probability().iloc[-1], check_names=False
    )
    assert gdp_fit.outliers().empty


def test_the_command_line_alerts(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y = pd.Series(noise(), MONTHS, name="y")
    for name, series in {"old": y[:197], "calm": y, "step": y + 5 * (T >= 197)}.items():
        series.to_csv(f"{name}.csv")
    assert main(["fit", "old.csv", "--model", "segments", "--out", "fit"]) == 0
    assert main(["update", "fit", "calm.csv", "--alert", "0.9"]) == 0
    assert "No alert at 0.9" in capsys.readouterr().out
    assert main(["update", "fit", "step.csv", "--alert", "0.9", "--json"]) == 3
    alert = json.loads(capsys.readouterr().out)["alert"]
    assert alert["raised"] and alert["within"] == 10 and alert["probability"]["segment"] > 0.9
    assert main(["update", "fit", "step.csv", "--alert", "0.9", "--within", "1"]) == 0
    assert main(["update", "fit", "step.csv"]) == 0
    for wrong in (["--alert", "90"], ["--within", "3"]):
        assert main(["update", "fit", "step.csv", *wrong]) == 2


def test_a_backtest_scores_as_the_evidence_grows_and_resumes(tmp_path, monkeypatch):
    model, y = rg.Segments(outliers=False), noise(70) + 6 * (np.arange(70) >= 60)
    y[55] = np.nan
    options = {"start": 45, "horizons": (1, 3), "checkpoint": tmp_path}
    whole = rg.backtest({"m": model}, y, **options | {"checkpoint": None})
    first = rg.fit(model, y[:45])
    scores = whole.forecasts.query("horizon == 1")["log_score"]
    assert scores.sum() == pytest.approx(first.update(y[45:]).log_evidence - first.log_evidence)
    assert whole.monte_carlo_error()["m"] == 0
    assert whole.filtered_break_probability().iloc[:, 0].idxmax() == 60
    assert whole.filtered_regime_probability().empty

    def stop_after_a_checkpoint(*given, write=recording._write):
        write(*given)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(recording, "_CHECKPOINT_SECONDS", 0)
        patch.setattr(recording, "_write", stop_after_a_checkpoint)
        rg.backtest({"m": model}, y, **options)
    pd.testing.assert_frame_equal(
        rg.backtest({"m": model}, y, **options).forecasts, whole.forecasts
    )


def test_backtests_of_a_season_and_of_counts():
    y = PATTERN[T[:60] % 12] + 0.5 * noise(60)
    rows = rg.backtest({"m": rg.Segments(season=12)}, y, start=54).forecasts
    assert np.abs(rows["mean"] - PATTERN[6:]).max() < 1
    counts = np.random.default_rng(0).poisson(0.3, 60)
    rows = rg.backtest({"m": rg.Segments(family="poisson")}, counts, start=55, window=40).forecasts
    assert rows["mean"].between(0.1, 0.8).all() and (rows["value_at_risk_0.05"] == 0).all()


def test_a_batch(tmp_path):
    panel = pd.DataFrame({"calm": noise(), "step": noise() + 6 * (T >= 120), "flat": 1.0}, MONTHS)
    with pytest.warns(UserWarning, match="flat"):
        fits = rg.fit_many(rg.Segments(), panel, out=tmp_path)
    assert fits.summary()["latest_break"].fillna("").tolist() == ["", "2010-01", ""]
    assert dates_of(fits["step"]) == [MONTHS[120]]


def test_simulation_takes_fixed_breaks():
    fixed = {"breaks": T == 80, "has_ar1": 0, "has_slope": 0, "precision": np.where(T < 80, 1, 100)}
    y, _ = rg.simulate(rg.Segments(), 200, **fixed)
    assert y[:80].std() == pytest.approx(1, rel=0.3) and y[80:].std() == pytest.approx(0.1, rel=0.3)


@pytest.mark.extended
def test_hundreds_of_breaks_in_a_long_series():
    truth = np.arange(100, 30_000, 100)
    y = noise(30_000) + 4 * (np.arange(30_000) // 100 % 2)
    found = np.array(dates_of(rg.fit(rg.Segments(), y)))
    assert np.abs(found - truth[:, None]).min(axis=1).max() <= 3 and len(found) < 1.02 * len(truth)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trend": "yes"}, "trend must be"),
        ({"p": -1}, "whole number"),
        ({"season": "monthly"}, "such as 12"),
        ({"season": [12, 1]}, "at least 2"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"family": "poisson", "season": 12}, "one constant rate"),
        ({"family": "poisson", "regressors": ["a", "b"]}, "one column"),
        ({"min_length": 0}, "min_length"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(rg.InputError, match=message):
        rg.Segments(**options)


def test_bad_data_and_engines():
    counts, model = np.arange(20) % 4, rg.Segments(family="poisson")
    for message, call in {
        "takes counts": lambda: rg.fit(model, counts + 0.5),
        "holds -1": lambda: rg.fit(model, counts).update(-1),
        "must be positive": lambda: rg.fit(model, counts, exog=np.arange(20)),
        "too short": lambda: rg.fit(rg.Segments(season=52), noise(20)),
        "Only Segments": lambda: rg.fit(rg.ARMA(), noise(), method="exact"),
        "serve to check": lambda: rg.fit(rg.Segments(), noise(2000), method="smc"),
        "k must be": lambda: rg.fit(model, counts).changed_within(0),
    }.items():
        with pytest.raises(rg.InputError, match=message):
            call()


@pytest.mark.parametrize("name", ["slope", "level", "share", "time", "y", "last_level", "rate"])
def test_a_regressor_may_have_any_name(name):
    x, noise = np.random.default_rng(0).normal(size=(2, 80))
    fit = rg.fit(rg.Segments(), 3 * x + noise / 10, exog=pd.DataFrame({name: x}))
    term = name if name == "rate" else f"{name}_coefficient"
    assert fit.paths([0.5])[term].to_numpy() == pytest.approx(3, abs=0.1)
