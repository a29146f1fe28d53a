"""Updates as users make them: from Python and files, through gaps, and day after day."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes.cli import main
from tests.support.cases import monthly, noise
from tests.support.data import data_file

RAMP = np.arange(60.0) + 0.1 * noise(0)[:60]
PRICES = pd.Series(
    (50 * np.exp(0.01 * noise(1)[:70].cumsum())).round(2),
    pd.bdate_range("2024-01-01", periods=70, name="date"),
    name="close",
)
FIT = ["--model", "segments", "--transform", "log-diff"]


def blank(values, *places):
    values = values.copy()
    getattr(values, "iloc", values)[list(places)] = np.nan
    return values


def run(capsys, *line):
    status = main([*map(str, line), "--json"])
    out, err = capsys.readouterr()
    return status, json.loads(out or "null"), err


def test_a_copy_with_a_blank_start_is_not_appended_to_itself():
    y = blank(RAMP, 0)
    fit = rg.fit(rg.Segments(), y[:50]).update(y)
    assert len(fit.y) == 59 and fit.breaks().empty


def test_a_gap_at_the_end_is_kept_through_updates_and_saving(tmp_path):
    y = blank(RAMP, 49, 50)
    first = rg.fit(rg.Segments(), y[:50])
    first.update([np.nan]).save(tmp_path / "fit.nc")
    for fit in (first.update(y[50:]), rg.load(tmp_path / "fit.nc").update(y[51:])):
        np.testing.assert_array_equal(fit.y, y)
        assert fit.changed_within(15).max() < 0.1
    with pytest.raises(rg.InputError, match="nothing after 48"):
        first.update(y[:50])


@pytest.mark.parametrize("model", [rg.Segments(), rg.RandomWalk()], ids=lambda model: model.name)
def test_forecasts_start_from_a_last_level_that_follows_a_gap(model, tmp_path):
    levels = blank(monthly(100 * np.exp(0.01 * noise(2).cumsum()))[:60], -2)
    levels.iloc[-1] *= 2
    options = {"transform": "log-diff", "warmup": 20, "draws": 100}
    rg.fit(model, levels, **options).save(tmp_path / "fit.nc")
    updated = rg.fit(model, levels[:-2], **options).update(levels[-2:])
    batched = rg.fit_many(model, {"a": levels}, **options)["a"]
    for fit in (rg.load(tmp_path / "fit.nc"), updated, batched):
        ahead = fit.forecast(1).levels().quantile(0.5)
        assert ahead.index[0] == levels.index[-1] + pd.DateOffset(months=1)
        assert ahead.item() == pytest.approx(levels.iloc[-1], rel=0.02)
        assert len(fit.missing()) == 2 and "nan" not in str(fit)


def test_files_of_only_the_new_prices_lose_no_return(tmp_path, capsys):
    prices, saved, new = blank(PRICES, 62), tmp_path / "fit", tmp_path / "new.csv"
    prices[:60].to_csv(new)
    assert run(capsys, "fit", new, *FIT, "--out", saved)[0] == 0
    for rows in (slice(60, 62), slice(62, 63), slice(63, 64)):
        prices[rows].to_csv(new)
        status, _, err = run(capsys, "update", saved, new, "--out", saved, "--overwrite")
        assert (status, "Warning" in err) == (0, False), err
    returns = 100 * np.log(prices[:64].dropna()).diff().dropna()
    np.testing.assert_allclose(rg.load(saved / "fit.nc").y, returns)

    for nothing in (prices[:64], prices[63:64], prices[:0]):
        nothing.to_csv(new)
        status, found, err = run(capsys, "update", saved, new, "--alert", "0.9")
        assert (status, found["observations"], "Nothing new" in err) == (0, 62, True)
    new.write_text("Access denied\n")
    assert run(capsys, "update", saved, new)[0] == 2
    prices[66:].to_csv(new)
    assert "skip 2 day(s)" in run(capsys, "update", saved, new)[2]


@pytest.mark.parametrize(
    ("text", "status"),
    [
        ("date,close\n20240325,\n", 0),
        ("Decimals;2\ndate;close;note\n2024-03-25;.;closed\n", 0),
        ("20240325,\n", 2),
        ("Unit;euro\nDecimals;2\n", 2),
    ],
)
def test_no_date_or_note_is_taken_for_the_value_of_a_blank_day(text, status, tmp_path, capsys):
    rg.fit(rg.Segments(), PRICES[:60], transform="log-diff").save(saved := tmp_path / "fit.nc")
    (tmp_path / "new.csv").write_text(text)
    exited, found, _ = run(capsys, "update", saved, tmp_path / "new.csv")
    assert exited == status and (status or found["observations"] == 59)


def test_a_file_that_ends_on_a_level_after_a_gap(tmp_path, capsys):
    levels = blank(monthly(100 + RAMP), -2)
    levels.rename("a").rename_axis("date").to_csv(source := tmp_path / "a.csv")
    (row,) = run(capsys, "forecast", source, *FIT, "--horizon", 1, "--levels")[1]["levels"]
    assert pd.Timestamp(row["date"]) > levels.index[-1]
    assert row["50%"] == pytest.approx(160, abs=0.3)
    assert run(capsys, "batch", source, *FIT)[1][0]["forecast_date"] == row["date"][:7]


@pytest.mark.extended
def test_a_week_of_daily_updates_forecasts_as_one_fit_does(tmp_path, capsys):
    """Of oil prices, in a week with a holiday."""
    prices = rg.read_series(data_file("wti_oil.csv"))["2018":"2019-07-09"]
    saved, source = tmp_path / "fit", tmp_path / "prices.csv"
    model = ["--model", "sv", "--transform", "log-diff"]
    ahead = ["--horizon", 1, "--levels"]
    prices[:-5].to_csv(source)
    assert run(capsys, "fit", source, *model, "--out", saved)[0] == 0
    for day in range(5, 0, -1):
        prices[-day:][:1].to_csv(source)
        status, daily, _ = run(
            capsys, "update", saved, source, *ahead, "--out", saved, "--overwrite"
        )
        assert status == 0
    prices.to_csv(source)
    once = run(capsys, "fit", source, *model, *ahead)[1]
    assert daily["observations"] == once["observations"]
    (ours,), (theirs,) = daily["levels"], once["levels"]
    assert ours.pop("date") == theirs.pop("date")
    assert ours == pytest.approx(theirs, abs=0.03 * (theirs["95%"] - theirs["5%"]))
