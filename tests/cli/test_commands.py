import io
import json

import numpy as np
import pandas as pd
import pytest

from jaxregimes.cli import main

SHORT = ["--warmup", "30", "--draws", "60"]


def test_fit_a_csv_then_forecast_from_its_folder(gdp, tmp_path, capsys):
    source, out = tmp_path / "levels.csv", tmp_path / "out"
    np.exp(gdp.cumsum() / 100).to_csv(source)
    fit = ["fit", str(source), "--transform", "log-diff", "--from", "1960Q1", *SHORT]
    assert main([*fit, "--horizon", "8", "--out", str(out)]) == 0
    printed = capsys.readouterr().out
    assert "1960Q1 to 2009Q3" in printed
    assert "2011Q3" in printed
    assert (out / "fit.png").stat().st_size > 10_000
    assert "variance" in (out / "report.html").read_text()

    assert main(["forecast", str(out), "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["forecast"]
    pd.testing.assert_frame_equal(pd.DataFrame(rows), pd.read_csv(out / "forecast.csv"))

    assert main([*fit, "--out", str(out)]) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_forecast_fits_a_series_and_warns_on_standard_error(capsys):
    assert main(["forecast", "us_gdp_growth", "--set", "persistence=ms", "--draws", "5"]) == 0
    out, err = capsys.readouterr()
    assert "2009Q4" in out
    assert "has not converged" in err


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["fit"], "SOURCE"),
        (["fit", "absent.csv"], "no file"),
        (["fit", "nile", "--model", "infinite"], "infinite-arma"),
        (["fit", "nile", "--set", "pp=2"], "Did you mean 'p'"),
        (["fit", "nile", "--set", "p"], "key=value"),
        (["fit", "nile", "--set", "p=two"], "whole number"),
        (["fit", "nile", "--seed", "x"], "seed"),
        (["fit", "nile", "--from", "soon"], "not a date"),
        (["fit", "nile", "--from", "1990"], "No observation"),
        (["fit", "nile", "--out", f"{__file__}/out"], "Cannot write"),
        (["forecast", "nile", "--horizon", "0"], "horizon"),
        (["forecast", "absent.nc"], "no file"),
    ],
)
def test_bad_input_exits_2_with_a_message(arguments, cause, capsys):
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert (out, cause in err) == ("", True), err


def test_update_reads_the_new_file_as_the_fit_read_the_old_one(gdp, tmp_path, capsys):
    source, old, new = tmp_path / "levels.csv", tmp_path / "old", tmp_path / "new"
    gdp.cumsum().to_csv(source)
    options = ["--model", "random-walk", "--transform", "diff", "--to", "2008", "--out", str(old)]
    assert main(["fit", str(source), *options]) == 0
    assert main(["update", str(old), str(source), "--out", str(new)]) == 0
    assert "201 observations" in capsys.readouterr().out
    assert main(["compare", str(old), str(new)]) == 2
    assert "different data" in capsys.readouterr().err


def test_compare_fits_each_model(capsys):
    models = ["--model", "random-walk", "--model", "arma:p=3,q=0"]
    assert main(["compare", "us_gdp_growth", *models, "--json"]) == 0
    best, _ = json.loads(capsys.readouterr().out)
    assert best["model"] == "arma:p=3,q=0"
    assert best["probability"] > 0.99


def test_backtest_writes_its_tables_and_says_why_a_score_is_missing(tmp_path, capsys):
    line = ["backtest", "nile", "--model", "random-walk", "--start", "1951", "--horizons", "1,2"]
    assert main([*line, "--particles", "64", "--out", str(tmp_path), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert [row["forecasts"] for row in printed["scores"]] == [20, 19]
    assert printed["risk"][0]["taylor_score"] is None
    assert "not negative" in printed["risk"][0]["note"]
    assert len(pd.read_csv(tmp_path / "forecasts.csv")) == 39


@pytest.mark.quick
def test_inspect_reads_standard_input(monkeypatch, capsys):
    text = "Title\n\nDatum;Kurs\x1b[2J\n" + "".join(f"{d}.03.1984;1,{d}\n" for d in (16, 15, 14))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode("utf-16"))))
    assert main(["inspect", "-"]) == 0
    printed = capsys.readouterr().out
    for fact in (
        "utf-16",
        "semicolons",
        "lines 4 to 6",
        "newest first, day first",
        "1.14",
        "\\x1b",
    ):
        assert fact in printed


def test_regressors_come_from_the_same_file_with_their_future(tmp_path, capsys):
    x, noise = np.random.default_rng(0).normal(size=(2, 62))
    table = pd.DataFrame(
        {"y": 3 * x + noise / 10, "x": x}, pd.date_range("2000", periods=62, freq="MS")
    )
    table.iloc[-2:, 0] = np.nan
    table.to_csv(source := tmp_path / "data.csv")
    line = ["forecast", str(source), "--exog", "X", "--model", "arma:p=0,q=0", "--json", *SHORT]
    assert main([*line, "--horizon", "3"]) == 2
    assert "regressors" in capsys.readouterr().err
    assert main([*line, "--horizon", "2"]) == 0
    means = [row["mean"] for row in json.loads(capsys.readouterr().out)["forecast"]]
    np.testing.assert_allclose(means, 3 * x[-2:], atol=0.1)


def test_a_batch_and_a_panel_backtest_go_on_past_a_bad_column(gdp, tmp_path, capsys):
    table = pd.DataFrame({"good": gdp, "slip": gdp.astype(object), "flat": 1.0})
    table.iloc[5, 1] = "oops"
    table.to_csv(source := tmp_path / "panel.csv")
    line = [str(source), "--model", "random-walk", "--json"]
    assert main(["batch", *line, "--out", str(tmp_path / "out")]) == 0
    out, err = capsys.readouterr()
    assert [row["converged"] for row in json.loads(out)] == [True, False, False]
    assert "oops" in err and "constant" in err
    assert len(pd.read_csv(tmp_path / "out" / "summary.csv")) == 3
    assert main(["backtest", *line, "--panel", "--start", "2008", "--particles", "64"]) == 0
    assert [row["series"] for row in json.loads(capsys.readouterr().out)["scores"]] == ["good"]


@pytest.mark.quick
def test_a_name_that_the_outputs_code_page_lacks_is_spelt_out(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("rok,Δ wartość\n1984,1\n1985,2\n1986,4\n", encoding="utf-8")
    monkeypatch.setattr("sys.stdout", output := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["inspect", str(tmp_path / "a.csv")]) == 0
    assert rb"\u0394 warto\u015b\u0107" in output.buffer.getvalue()
