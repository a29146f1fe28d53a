"""What every model gets, for those of several series."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import distance

import jaxregimes as rg
from jaxregimes.cli import main
from jaxregimes.data.series import as_frame
from tests.support.records import extend

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
GROWTH = rg.datasets.load("us_indicators").iloc[:80, :2]
LEVELS = np.exp(GROWTH.cumsum() / 100).rename(columns={"gdp": "<b>a/b$"})
LEVELS.iloc[30, 1] = np.nan
SHORT = {"warmup": 20, "draws": 50, "thin": 1}
MODELS = [rg.SwitchingVAR(), pytest.param(rg.SwitchingFactor(), marks=pytest.mark.extended)]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
def test_a_fit_of_levels_with_a_gap_is_reported_and_saved(model, tmp_path):
    fit = rg.fit(model, LEVELS, transform="log-diff", **SHORT)
    assert fit.missing()["series"].tolist() == ["consumption"] * 2
    assert fit.residuals().isna().sum().tolist() == [0, 2]
    page = fit.report(tmp_path, horizon=2).read_text()
    assert "<b>a" not in page and "Forecast of the level" in page
    assert pd.read_csv(tmp_path / "forecast.csv")["series"][::2].tolist() == list(LEVELS)
    np.testing.assert_allclose(fit.forecast(2).levels().mean.iloc[0], LEVELS.iloc[-1], rtol=0.03)
    opened = rg.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(opened.forecast(2).to_frame(), fit.forecast(2).to_frame())
    assert np.isfinite(opened.idata["log_likelihood"]["y"]).all()


@pytest.mark.extended
@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
def test_a_backtest_over_a_ragged_edge_scores_as_a_fit_forecasts(model, tmp_path):
    frame = GROWTH.copy()
    frame.iloc[-1, 0] = np.nan
    options = {"start": 76, "horizons": [1, 2], "particles": 8192, "checkpoint": tmp_path}
    result = rg.backtest({"m": model}, frame, **options)
    forecast = rg.fit(model, frame[:76]).forecast(2)
    print(result, result._records["m"]["log_score"][0], forecast.logpdf(frame[76:78]), sep="\n")
    for score, theirs in (("log_score", forecast.logpdf), ("energy_score", forecast.energy_score)):
        np.testing.assert_allclose(result._records["m"][score][0], theirs(frame[76:78]), atol=0.12)
    assert result.scores()["forecasts"].tolist() == [4, 3]
    assert result["gdp"].scores()["forecasts"].tolist() == [3, 2]
    assert len(result.forecasts) == 12 and len(result.risk()) == 8 and result.plot()
    assert result.filtered_regime_probability().sum(axis=1).round(6).eq(1).all()
    pd.testing.assert_frame_equal(
        rg.backtest({"m": model}, frame, **options).scores(), result.scores()
    )


@pytest.mark.extended
def test_batches_and_the_command_line(tmp_path, capsys):
    panel = {"early": LEVELS[:60], "late": LEVELS[10:], "one": LEVELS["consumption"]}
    with pytest.warns(UserWarning, match="several series together"):
        fits = rg.fit_many(rg.SwitchingVAR(), panel, transform="log-diff", out=tmp_path, **SHORT)
    assert fits.summary()["observations"].tolist()[:2] == [59, 69] and "late" in repr(fits)
    assert len(fits["early"].update(LEVELS[60:62]).y) == 61

    LEVELS.assign(other=1.0)[:-2].to_csv(old := tmp_path / "old.csv")
    LEVELS.to_csv(new := tmp_path / "new.csv")
    line = ["--model", "ms-var", "--column", ",".join(LEVELS), "--transform", "log-diff"]
    assert main(["fit", str(old), *line, "--draws", "50", "--out", str(tmp_path / "fit")]) == 0
    capsys.readouterr()
    later = ["--horizon", "1", "--levels", "--json"]
    assert main(["update", str(tmp_path / "fit"), str(new), *later]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert [row["series"] for row in printed["levels"]] == list(LEVELS)
    assert printed["observations"] == 79


def test_a_long_table_is_a_panel_of_frames(tmp_path, capsys):
    table = GROWTH.rename_axis("date").assign(price=np.arange(80) % 5)
    regions = pd.concat({"north": table, "south": -table[10:]}, names=["region"])
    regions.drop(columns="price").reset_index("region").to_csv(long := tmp_path / "long.csv")
    table.to_csv(wide := tmp_path / "wide.csv")
    line = ["--model", "ms-var", "--warmup", "20", "--draws", "50", "--thin", "1"]
    assert main(["batch", str(long), *line, "--out", str(tmp_path / "batch")]) == 0
    summary = pd.read_csv(tmp_path / "batch/summary.csv", index_col=0)
    assert summary["observations"].to_dict() == {"north": 80, "south": 70}
    assert main(["batch", str(wide), *line, "--out", str(tmp_path / "other")]) != 0
    assert "is a long table" in capsys.readouterr().err


@pytest.mark.extended
def test_the_command_line_gives_a_var_its_regressors(tmp_path):
    GROWTH.assign(price=np.arange(80) % 5).to_csv(file := tmp_path / "wide.csv")
    line = ["--model", "ms-var", "--exog", "price", "--draws", "50", "--out", str(tmp_path / "fit")]
    assert main(["fit", str(file), *line]) == 0
    model = rg.load(tmp_path / "fit/fit.nc").model
    assert (model.columns, model.exog_names) == (tuple(GROWTH), ("price",))


@pytest.mark.extended
def test_a_study_fits_and_backtests_several_series(tmp_path, capsys):
    GROWTH.assign(other=1.0).to_csv(tmp_path / "growth.csv")
    (study := tmp_path / "study.toml").write_text("""
title = "Two series"
series.both = { file = "growth.csv", columns = ["consumption", "gdp"] }
models.var = { model = "ms-var" }
fits.short = { warmup = 20, draws = 50, thin = 1 }
backtests.late = { start = 0.95, particles = 128 }
""")
    folders = ["--data-dir", str(tmp_path), "--out", str(out := tmp_path / "out")]
    assert main(["run", str(study), *folders]) == 0
    frame = GROWTH[["consumption", "gdp"]]
    scores = rg.backtest({"var": rg.SwitchingVAR()}, frame, start=0.95, particles=128).scores()
    written = pd.read_csv(out / "late/overview.csv")
    np.testing.assert_allclose(written["energy_score"], scores["energy_score"])
    assert (out / "short/both/var.png").stat().st_size > 10_000


def test_a_frame_is_extended_by_ragged_rows():
    old, new = as_frame(GROWTH[:20]), GROWTH[15:22].copy()
    new.iloc[-1, 0] = np.nan
    assert extend(old, new[new.columns[::-1]]).equals(pd.concat([old, new[5:]]))
    assert extend(old, [np.nan, 1.0]).iloc[-1].isna().tolist() == [True, False]
    assert extend(old, GROWTH.iloc[20]).equals(GROWTH[:21])
    with pytest.raises(rg.InputError, match="disagree"):
        extend(old, new + 1)


def test_new_values_under_other_names_are_not_matched_by_position():
    old, new = as_frame(GROWTH[:20]), GROWTH[20:22]
    renamed = new[["consumption", "gdp"]].rename(columns={"gdp": "GDP"})
    for given in (renamed, renamed.iloc[0]):
        with pytest.raises(rg.InputError, match="each of the columns"):
            extend(old, given)
    assert extend(old, new.set_axis([0, 1], axis=1)).equals(GROWTH[:22])
    unnamed = extend(as_frame(old.to_numpy()), new.reset_index(drop=True))
    assert np.array_equal(unnamed, GROWTH[:22])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rg.fit(rg.SwitchingVAR(), GROWTH["gdp"]), "several series together"),
        (lambda: rg.fit(rg.SwitchingVAR(), GROWTH[["gdp"]]), "from 2 to 24"),
        (lambda: rg.fit(rg.SwitchingVAR(columns=["gdp", "x"]), GROWTH), "no column 'x'"),
        (lambda: rg.fit(rg.SwitchingFactor(), GROWTH.assign(x=1.0)), "In x: .* constant"),
        (lambda: rg.fit(rg.SwitchingFactor(), GROWTH.assign(x=np.nan)), "In x: .* too short"),
        (lambda: rg.fit(rg.SwitchingFactor(), GROWTH.assign(x="a")), "'x' must"),
        (lambda: rg.fit(rg.SwitchingFactor(), GROWTH, exog=GROWTH["gdp"]), "no regressors"),
        (lambda: rg.backtest({"a": rg.SwitchingVAR(), "b": rg.ARMA()}, GROWTH), "one series"),
        (lambda: rg.SwitchingVAR(switching={"state": ["ma"]}), "holds no parameter"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(rg.InputError, match=message):
        call()


def test_the_energy_score_is_near_that_over_all_pairs():
    draws, y = np.random.default_rng(0).normal(size=(2000, 3)), np.array([0.5, -1, 2])
    exact = distance.cdist(draws, y[None]).mean() - distance.pdist(draws).mean() / 2
    assert rg.scores.energy_score(draws.T, y) == pytest.approx(exact, abs=0.03)
