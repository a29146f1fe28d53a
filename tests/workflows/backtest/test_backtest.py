import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxregimes as rg
from jaxregimes.workflows.backtest import recording
from jaxregimes.workflows.backtest.walk import Walk
from tests.support.arma import simulate_arma
from tests.support.models import EVERY_MODEL, REAL_VALUED, series_for

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
WALK, SWITCHING = rg.RandomWalk(prior="paper"), rg.MarkovSwitchingARMA()
LOUD = np.arange(220) // 40 % 2
Y = pd.Series(
    simulate_arma(0, 220, 0, 0.5, 0, 1 + 15 * LOUD), pd.date_range("1960", periods=220, freq="QS")
)
HEAVY = np.random.default_rng(0).standard_t(3, 90)
AHEAD = ["mean", "value_at_risk_0.05", "expected_shortfall_0.01"]


@pytest.fixture(scope="module")
def result():
    return rg.backtest({"=walk_&": WALK, "ms": SWITCHING}, Y, start="1985", horizons=[4, 1])


def test_a_random_walk_is_forecast_as_its_closed_form_says(result):
    rows, steps = result.forecasts.query("model != 'ms'"), Y.diff().dropna()
    assert rows["date"].iloc[0] == pd.Timestamp("1985")
    degrees = 2 + steps.expanding().count().reindex(rows["origin"]).to_numpy()
    spread = np.sqrt(
        (2 + (steps**2).cumsum().reindex(rows["origin"]).to_numpy()) / degrees * rows["horizon"]
    )
    exact = stats.t(degrees, Y[rows["origin"]].to_numpy(), spread)
    np.testing.assert_allclose(rows["mean"], exact.mean())
    np.testing.assert_allclose((rows["median"] - exact.median()) / spread, 0, atol=0.002)
    np.testing.assert_allclose(rows["log_score"], exact.logpdf(rows["actual"]), atol=0.06)
    np.testing.assert_allclose(rows["pit"], exact.cdf(rows["actual"]), atol=0.003)
    np.testing.assert_allclose(
        (rows["value_at_risk_0.05"] - exact.ppf(0.05)) / spread, 0, atol=0.02
    )


def test_the_median_of_a_skewed_forecast_has_a_score_of_its_own():
    counts = np.random.default_rng(0).poisson(1.4, 400)
    result = rg.backtest({"rate": rg.Segments(family="poisson")}, counts, start=380)
    assert (result.forecasts["median"] == 1).all()
    assert result.scores()["msfe_of_median"].item() == pytest.approx(
        np.mean((counts[380:] - 1) ** 2)
    )


def test_the_true_model_wins_and_has_uniform_pits(result):
    table = result.scores()
    assert table["forecasts"].tolist() == [120, 117] * 2
    assert table.loc[("ms", 1), "pit_p_value"] > 0.01
    assert table.loc[("ms", 1), "crps"] < table.loc[("=walk_&", 1), "crps"]
    assert str(result).endswith("Use ms.")
    assert result.risk().loc[("ms", 1, 0.05), "kupiec_p_value"] > 0.01


def test_filtered_probabilities_follow_the_regimes_as_they_come(result):
    loud = result.filtered_regime_probability()["ms", "state", 2]
    assert np.corrcoef(loud, LOUD[99:-1])[0, 1] > 0.8
    recent = result.filtered_break_probability(recent=True)["ms", "state"]
    assert recent[Y.index[124]] > 0.7 > 0.3 > recent[Y.index[115]]


def test_tables_keep_names_as_text_and_the_plot_draws(result):
    assert "'=walk_&" in result.table("csv")
    assert r"=walk\_\&" in result.table("latex")
    assert r"=walk\_\&" in result.table("markdown")
    assert "**" in result.table().splitlines()[2]
    assert len(result.plot().axes) == 4
    plt.close("all")


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"refit_every": 15}, marks=pytest.mark.extended)]
)
def test_a_killed_run_resumes_to_the_same_result(options, tmp_path, monkeypatch):
    def run(**more):
        return rg.backtest(
            {"ms": SWITCHING}, Y, start=180, horizons=[1, 4], **options, **more
        ).forecasts

    whole, walk, seen = run(), Walk.run, []

    def fail_late(self, last, origins, hyper, **rest):
        seen.append(origins[0])
        if origins[0] > 200 and failing:
            raise KeyboardInterrupt
        return walk(self, last, origins, hyper, **rest)

    monkeypatch.setattr(recording, "_CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(Walk, "run", fail_late)
    failing = True
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path)
    failing, seen = False, []
    pd.testing.assert_frame_equal(run(checkpoint=tmp_path), whole, check_exact=True)
    assert min(seen) > 200
    assert not run(checkpoint=tmp_path, seed=1).equals(whole)


def test_batches_grow_with_the_sample_as_memory_allows_and_change_no_result(monkeypatch):
    y, walk, lengths = np.random.default_rng(0).normal(size=1000).cumsum(), Walk.run, set()

    def note_length(self, last, origins, hyper, **rest):
        lengths.add(len(origins))
        return walk(self, last, origins, hyper, **rest)

    def run():
        lengths.clear()
        return rg.backtest({"walk": WALK}, y, start=930, particles=64).forecasts

    monkeypatch.setattr(Walk, "run", note_length)
    in_long_batches = run()
    assert max(lengths) == 47
    monkeypatch.setattr(recording, "_BATCH_BYTES", 100_000)
    pd.testing.assert_frame_equal(run(), in_long_batches, check_exact=True)
    assert lengths == {10}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"start": "2100"}, "nothing to forecast"),
        ({"start": 1987}, "as text"),
        ({"start": 3}, "too short"),
        ({"horizons": [0]}, "horizon"),
        ({"window": 500}, "window"),
        ({"checkpoint": f"{__file__}/x"}, "Cannot write"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(rg.InputError, match=cause):
        rg.backtest({"walk": WALK}, Y, **options)


def assert_no_look_ahead(model, **options):
    """The changed data have another level and scale, and ties."""
    changed = np.concatenate([HEAVY[:64], np.full(6, 40.0)])
    first, second = (
        rg.backtest({"m": model}, y, start=60, particles=64, **options).forecasts.set_index(
            "origin"
        )[AHEAD]
        for y in (series_for(model, HEAVY[:70]), series_for(model, changed))
    )
    first, second = (rows.sort_index(kind="stable") for rows in (first, second))
    pd.testing.assert_frame_equal(first.loc[:63], second.loc[:63], check_exact=True)
    assert not first.loc[64].equals(second.loc[64])


@pytest.mark.parametrize("options", [{}, {"refit_every": 2}, {"window": 60}])
def test_no_look_ahead(options):
    assert_no_look_ahead(rg.RandomWalk(), **options)


@pytest.mark.extended
@pytest.mark.parametrize("model", EVERY_MODEL, ids=lambda model: model.name)
def test_every_model_neither_looks_ahead_nor_fails_on_heavy_tails(model):
    assert_no_look_ahead(model)
    if model not in REAL_VALUED:
        return
    rows = rg.backtest({"m": model}, HEAVY, start=60, window=60, particles=64).forecasts
    assert len(rows) == 30
    assert (rows["mean"].abs() <= np.abs(HEAVY).max() + 1e-9).all()
    assert rows["value_at_risk_0.05"].between(-20, np.abs(HEAVY).max()).all()
    assert rows["log_score"].mean() > -3


def test_too_few_overlapping_forecasts_get_no_stars_and_a_reason(result):
    records = {
        name: {field: values[-15:] for field, values in record.items()}
        for name, record in result._records.items()
    }
    text = rg.Backtest(Y, len(Y) - 15, result.horizons, result.levels, records).table()
    assert text.endswith("No stars at horizon 4: the test needs 16 forecasts, and there are 12.")
    assert not any("*" in line for line in text.splitlines() if line.split()[0] == "4")


def test_regimes_are_numbered_as_in_a_fit():
    """The loud regime comes first here, so its number is not its rank."""
    y = Y[40:]
    result = rg.backtest({"ms": SWITCHING}, y, start=100, particles=256)
    fitted = rg.fit(SWITCHING, y).regime_probability("state", filtered=True)[99:-1]
    real_time = result.regime_probability()["ms", "state"]
    assert np.abs(real_time.to_numpy() - fitted.to_numpy()).mean() < 0.04
    assert np.corrcoef(real_time[1], LOUD[139:-1])[0, 1] > 0.8
    np.testing.assert_allclose(
        real_time[1], result.filtered_regime_probability()["ms", "state", 2], atol=1e-9
    )


def test_a_new_regime_takes_the_next_number():
    from jaxregimes.workflows.backtest.numbering import _match

    reference = np.array([0, 0, 0, 1, 1, -1, -1, -1])
    path = np.array([3, 3, 1, 1, 1, 4, 0, 2])  # the last date is beyond the sample
    assert _match(path, reference, 5, 7).tolist() == [3, 1, 4, 0, 2]


def test_rejected_coverage_is_said_and_its_breaches_are_marked():
    y = np.random.default_rng(1).normal(size=300) * np.where(np.arange(300) < 200, 1, 3)
    result = rg.backtest({"walk": WALK}, y.cumsum(), start=200, particles=64)
    assert "walk: coverage of the 1% value-at-risk is rejected" in str(result)
    rows, panel = result.forecasts, result.plot().axes[0]
    level = panel.get_title(loc="left").split("the ")[1].split("%")[0]
    (rings,) = [line for line in panel.lines if line.get_marker() == "o"]
    breached = rows["actual"] < rows[f"value_at_risk_0.0{level}"]
    assert rings.get_ydata().tolist() == rows["actual"][breached].tolist()
    plt.close("all")
