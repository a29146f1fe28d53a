import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes.cli import main

HOURS = pd.date_range("2025", periods=24 * 28, freq="h")
NOISE = np.random.default_rng(0).normal(size=len(HOURS))


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def titles(figure):
    return [ax.get_title(loc="left") for ax in figure.axes]


def test_a_series_with_no_break_has_one_panel_which_names_its_transform():
    figure = rg.fit(rg.Segments(), np.exp(NOISE / 10), transform="log").plot()
    assert titles(figure) == ["Series: no break"] and figure.axes[0].get_ylabel() == "log"


def test_each_season_has_a_panel_of_its_own_cycle():
    daily, weekly = (np.sin(2 * np.pi * np.arange(len(HOURS)) / period) for period in (24, 168))
    y = pd.Series(5 * daily + 2 * weekly + NOISE / 4, HOURS)
    figure = rg.fit(rg.Segments(season=(24, 168), p=0), y, draws=25).plot()
    assert [title.split(":")[0] for title in titles(figure)[1:]] == [
        "season of 1 day",
        "season of 1 week",
    ]
    for ax, wave in zip(figure.axes[1:], (5 * daily[-25:], 2 * weekly[-169:]), strict=True):
        np.testing.assert_allclose(ax.lines[0].get_ydata(), wave, atol=0.3)


def test_legends_lie_outside_their_panels(gdp_fit):
    figure = gdp_fit.plot()
    figure.canvas.draw()
    panels = [ax for ax in figure.axes if ax.get_legend()]
    assert panels and all(ax.get_legend().get_window_extent().y0 >= ax.bbox.y1 - 1 for ax in panels)


def test_known_periods_are_shaded_from_pairs_or_a_series(gdp_fit, gdp):
    def bands(shade):
        ax = gdp_fit.plot(shade=shade).axes[0]
        return [(p.get_x(), p.get_width()) for p in ax.patches if p.get_label() == "known period"]

    marks = pd.Series((gdp.index.year == 1974) | (gdp.index.year == 2001), gdp.index)
    np.testing.assert_allclose(bands(marks), bands([("1974", "1974"), ("2001Q1", "2001Q4")]))
    assert [round(width) for _, width in bands(marks)] == [365, 365]
    for wrong in (gdp, [("2001", "1974")], "2001"):
        with pytest.raises(rg.InputError, match="shade takes"):
            gdp_fit.plot(shade=wrong)


def test_a_report_gives_the_finding_before_the_samplers_state(gdp_fit, tmp_path):
    page = gdp_fit.report(tmp_path / "gdp.html").read_text()
    assert page.index("variance fell") < page.index("separate runs of the sampler agree")


def test_the_table_has_each_regimes_estimates(gdp_fit):
    rows = [line.split("|")[1:-1] for line in gdp_fit.table("markdown").splitlines()]
    variances = [row for row in rows if row[0].strip() == "variance"]
    assert [row[1].strip() for row in variances] == ["1: from 1959Q2", "2: from 1984Q1"]
    expected = gdp_fit.regimes("variance").xs("variance", level="parameter")["mean"]
    np.testing.assert_allclose([float(row[2]) for row in variances], expected, rtol=0.01)


@pytest.fixture(scope="module")
def awkward_table():
    exog = pd.DataFrame({"[a_b] & 5% \\end": NOISE[:60], "*$x^2$ #~": NOISE[60:120]})
    return rg.fit(rg.Segments(), NOISE[120:180], exog=exog).table("latex")


def test_names_stay_text_in_latex(awkward_table):
    assert r"{[}a\_b] \& 5\% \textbackslash{}end & " in awkward_table


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="LaTeX is not installed")
def test_the_table_compiles(awkward_table, tmp_path):
    document = rf"\documentclass{{article}}\begin{{document}}{awkward_table}\end{{document}}"
    (tmp_path / "table.tex").write_text(document)
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "table.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0


def test_the_command_shades_and_prints_a_table(tmp_path, capsys):
    (periods := tmp_path / "wars.csv").write_text("name;from;to\nfirst;28.07.1914;11.11.1918\n")
    command = ["fit", "nile", "--model", "segments", "--shade", str(periods), "--table", "latex"]
    assert main([*command, "--out", str(tmp_path / "out")]) == 0
    assert capsys.readouterr().out.strip().endswith(r"\end{tabular}")


def test_tables_give_no_mean_to_a_level_that_has_none():
    walk = np.random.default_rng(0).normal(0.3, 1, 200).cumsum()
    fit = rg.fit(rg.ARMA(), walk)
    level = fit.regimes().xs("long_run_mean", level="parameter").iloc[0]
    assert level["sd"] > level["95%"] - level["5%"]
    assert "long_run_mean,,," in fit.table("csv")
    shown = fit.change_table().loc["long_run_mean"].item().split()[0].replace(",", "")
    assert float(shown) == pytest.approx(level["50%"], rel=0.1)
