import json

import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes.cli import main
from tests.support.cases import monthly, noise

WALK, RUN = rg.RandomWalk(), {"warmup": 0, "draws": 200}
LEVELS = monthly(50 * np.exp(0.01 * (1 + noise(0)).cumsum()))[:80]
GROWTH = 100 * np.log(LEVELS).diff().dropna()


@pytest.mark.parametrize(
    ("name", "series", "undo"),
    [
        ("log-diff", GROWTH, lambda d: LEVELS.iloc[-1] * np.exp(d.cumsum(axis=1) / 100)),
        ("diff", LEVELS.diff().dropna(), lambda d: LEVELS.iloc[-1] + d.cumsum(axis=1)),
        ("log", np.log(LEVELS), np.exp),
    ],
)
def test_levels_come_from_whole_paths(name, series, undo):
    fit = rg.fit(WALK, LEVELS, transform=name, **RUN)
    pd.testing.assert_series_equal(fit.y, series)
    forecast = fit.forecast(4)
    levels, expected = forecast.levels(), undo(forecast.draws)
    pd.testing.assert_frame_equal(levels.draws, expected)
    np.testing.assert_allclose(levels.quantile(0.9), expected.quantile(0.9), rtol=1e-3)
    np.testing.assert_allclose(levels._history, LEVELS.loc[series.index])
    for call in (levels.levels, lambda: levels.logpdf(50)):
        with pytest.raises(rg.InputError):
            call()


@pytest.mark.parametrize(
    "y", [LEVELS, LEVELS.to_period(), LEVELS.to_numpy()], ids=["dates", "periods", "bare"]
)
def test_a_saved_fit_is_updated_with_levels_however_they_come(y, tmp_path):
    rg.fit(WALK, y[:-2], transform="log-diff", **RUN).save(tmp_path / "fit.nc")
    fit = rg.load(tmp_path / "fit.nc")
    for updated in (fit.update(y), fit.update(y[-2:-1]).update(float(LEVELS.iloc[-1]))):
        np.testing.assert_allclose(updated.y, GROWTH)
        assert updated.settings["last_level"] == LEVELS.iloc[-1]
    across = fit.update([np.nan, 70.0, 77.0])
    assert across.y.iloc[-3:].isna().tolist() == [True, True, False]
    assert across.settings["last_level"] == 77


def test_undated_regressors_follow_the_rows_of_the_levels():
    x = noise(1)[:80]
    y = (3 * x + 0.1 * noise(2)[:80]).cumsum()
    fit = rg.fit(rg.Segments(), y, exog=x, transform="diff")
    assert fit.summary().loc["average_x1", "mean"] == pytest.approx(3, abs=0.05)
    after = fit.update(y[-1] + 3, exog=[1.0]).forecast(1, exog=[2.0]).levels()
    assert after.quantile(0.5).item() == pytest.approx(y[-1] + 9, abs=0.2)


def test_backtests_and_batches_take_it(tmp_path):
    ours, theirs = (
        rg.backtest({"m": rg.Segments()}, y, start="2011", transform=name).forecasts
        for y, name in ((LEVELS, "log-diff"), (GROWTH, None))
    )
    pd.testing.assert_frame_equal(ours, theirs)
    rg.fit_many(rg.Segments(), {"a": LEVELS}, out=tmp_path)
    with pytest.warns(UserWarning, match="have changed"):
        fit = rg.fit_many(rg.Segments(), {"a": LEVELS}, transform="log-diff", out=tmp_path)["a"]
    assert fit.update(LEVELS.iloc[-1]).y.iloc[-1] == 0


def test_the_command_line_gives_levels_and_its_fits_still_take_growth(tmp_path, capsys):
    LEVELS.to_csv(source := tmp_path / "levels.csv")
    line = [str(source), "--model", "segments", "--to", "2010", "--horizon", "2", "--levels"]
    assert main(["fit", *line]) == 2 and "--transform" in capsys.readouterr().err
    assert main(["fit", *line, "--transform", "log-diff", "--out", str(tmp_path / "a")]) == 0
    assert "Forecast of the level" in capsys.readouterr().out
    assert "level_50%" in pd.read_csv(tmp_path / "a" / "forecast.csv")
    updated = rg.load(tmp_path / "a" / "fit.nc").update(GROWTH)
    assert updated.settings["last_level"] == pytest.approx(LEVELS.iloc[-1])

    rg.fit(rg.Segments(), LEVELS[:"2010"], transform="log-diff").save(tmp_path / "python.nc")
    for saved in ("a", "python.nc"):
        line = [str(tmp_path / saved), str(source), "--horizon", "1", "--levels", "--json"]
        assert main(["update", *line]) == 0
        (row,) = json.loads(capsys.readouterr().out)["levels"]
        assert row["50%"] == pytest.approx(1.01 * LEVELS.iloc[-1], rel=0.004)


def test_bad_transforms_are_refused():
    for y, name, cause in ((LEVELS, "logdiff", "Did you mean"), (-LEVELS, "log", "Cannot take")):
        with pytest.raises(rg.InputError, match=cause):
            rg.fit(WALK, y, transform=name)


def test_a_batch_from_the_command_line_remembers_its_transform(tmp_path):
    levels = 50 * np.exp(0.01 * np.random.default_rng(0).normal(size=(60, 2)).cumsum(axis=0))
    dates = pd.date_range("2000-01-01", periods=60, freq="MS", name="date")
    pd.DataFrame(levels, dates, ["a", "b"]).to_csv(tmp_path / "panel.csv")
    line = ["batch", str(tmp_path / "panel.csv"), "--model", "segments", "--transform", "log-diff"]
    assert main([*line, "--out", str(tmp_path / "out")]) == 0
    fits = {fit.y.name: fit for fit in map(rg.load, (tmp_path / "out").rglob("*.nc"))}
    assert fits["b"].forecast(1).levels().mean.iloc[0] == pytest.approx(levels[-1, 1], rel=0.01)
