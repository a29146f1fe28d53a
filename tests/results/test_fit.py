import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes.results.fit import Fit

pytestmark = pytest.mark.quick


def test_the_variance_fell_in_the_mid_1980s_and_the_mean_did_not_change(gdp_fit):
    (found,) = gdp_fit.breaks().itertuples()
    assert found.group == "variance"
    assert found.probability > 0.9
    assert pd.Timestamp("1981") < found.earliest < found.date < found.latest < pd.Timestamp("1987")
    assert "The mean dynamics did not change" in str(gdp_fit)
    assert "variance fell from" in str(gdp_fit)
    assert gdp_fit.diagnostics.converged


def test_regime_counts_are_probabilities_alone_and_jointly(gdp_fit):
    counts, joint = gdp_fit.regime_counts(), gdp_fit.regime_counts(joint=True)
    assert list(counts.index) == list(range(1, 11))
    np.testing.assert_allclose(counts.sum(), 1)
    assert joint.index[0] == (1, 2)
    assert joint.xs(2, level="variance").sum() == pytest.approx(counts.loc[2, "variance"])


def test_break_probability_adds_up_and_widens(gdp_fit, gdp):
    exact, window = gdp_fit.break_probability(), gdp_fit.break_probability(window=4)
    assert exact.index.equals(gdp.index)
    assert exact["variance"].sum() == pytest.approx(
        gdp_fit.summary().loc["variance_breaks", "mean"]
    )
    assert (window >= exact).all().all()
    assert (window <= exact.rolling(9, 1, center=True).sum() + 1e-12).all().all()


def test_paths_and_regimes_tell_the_same_story(gdp_fit):
    median = gdp_fit.paths()["variance"].sel(quantile=0.5, time=["1970-01-01", "1995-01-01"])
    table = gdp_fit.regimes().xs(("variance", "variance"), level=["group", "parameter"])
    np.testing.assert_allclose(table["50%"], median, rtol=0.05)
    probability = gdp_fit.regime_probability("variance")
    np.testing.assert_allclose(probability.sum(axis=1), 1)
    assert probability.loc["1970-01-01", 1] > 0.95 < probability.loc["1995-01-01", 2]
    assert gdp_fit.regime_probability("variance", count=3).shape[1] == 3
    with pytest.raises(rg.InputError, match="No draw has 9"):
        gdp_fit.regimes("mean", 9)


def test_same_regime(gdp_fit):
    shared = gdp_fit.same_regime("1970Q1", "1995Q1")
    assert shared["mean"] > 0.95
    assert shared["variance"] < 0.05
    matrix = gdp_fit.same_regime_matrix("variance")
    assert matrix.loc["1970-01-01", "1995-01-01"] == shared["variance"]
    with pytest.raises(rg.InputError, match="1959Q2 to 2009Q3"):
        gdp_fit.same_regime("1900", "1995Q1")


def test_impulse_responses_start_at_one_and_then_ar_plus_ma(gdp_fit):
    response = gdp_fit.impulse_responses(12).sel(regime=1, quantile=0.5)
    mean = gdp_fit.regimes("mean").loc["mean", 1]["mean"]
    assert response[0] == 1
    assert response[1] == pytest.approx(mean["ar1"] + mean["ma1"], abs=0.02)
    assert abs(response[12]) < 0.02


def test_arviz_reads_idata_and_agrees_with_the_summary(gdp_fit):
    ours = gdp_fit.summary()
    theirs = az.summary(gdp_fit.idata, round_to=6).loc[ours.index].astype(float)
    np.testing.assert_allclose(ours["mean"], theirs["mean"], rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(ours["r_hat"], theirs["r_hat"], atol=0.002)
    np.testing.assert_allclose(ours["ess_bulk"], theirs["ess_bulk"], rtol=0.1)
    az.plot_trace(gdp_fit.idata)
    assert plt.get_fignums()
    plt.close("all")


def test_a_short_run_warns_with_advice(gdp):
    with pytest.warns(rg.ConvergenceWarning, match="draws="):
        fit = rg.fit(rg.InfiniteARMA(), gdp, warmup=0, draws=10, thin=1)
    assert not fit.diagnostics.converged
    headline = str(fit).split("\n\n")[1]
    assert headline.startswith("NOT CONVERGED")
    assert "of the draws)" in headline and "(probability" not in headline


def test_plot_has_the_series_the_breaks_and_the_paths(gdp_fit):
    titles = [ax.get_title(loc="left") for ax in gdp_fit.plot().axes]
    assert titles[0].endswith("a break in variance at 1984Q1")
    assert "break" in titles[1]
    assert [title.split(":")[0] for title in titles[2:]] == ["variance"]  # all that changed
    assert len(gdp_fit.plot(0, ["intercept"]).axes) == 3
    assert gdp_fit.forecast(8).plot().axes[0].collections
    plt.close("all")


def test_a_users_name_stays_text(gdp_fit, gdp):
    fit = Fit(gdp_fit.model, gdp.rename("<b>$\\x$\x1b[2J"), gdp_fit._posterior)
    assert "<b>" not in fit._repr_html_()
    assert "\x1b" not in str(fit)
    fit.plot().canvas.draw()  # would fail on the bad mathematics
    plt.close("all")


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("1959-06-30", periods=202, freq="QE"),
        pd.period_range("1959Q2", periods=202, freq="Q"),
        pd.date_range("2020-03-01", periods=202, freq="h", tz="Europe/Paris"),
        pd.RangeIndex(202),
    ],
    ids=["dates", "periods", "zoned", "positions"],
)
def test_a_saved_fit_opens_whole(gdp_fit, gdp, index, tmp_path):
    fit = Fit(gdp_fit.model, gdp.set_axis(index), gdp_fit._posterior)
    fit.save(tmp_path / "fit.nc")
    opened = rg.load(tmp_path / "fit.nc")
    assert (opened.model, opened.settings, str(opened)) == (fit.model, fit.settings, str(fit))
    assert opened.idata.equals(fit.idata)
    pd.testing.assert_frame_equal(opened.forecast(8).draws, fit.forecast(8).draws)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]
    opened.plot()
    plt.close("all")


def test_a_failed_save_leaves_the_old_file(gdp_fit, tmp_path, monkeypatch):
    def fail(self, path, **_):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    (tmp_path / "fit.nc").write_text("old")
    monkeypatch.setattr("xarray.DataTree.to_netcdf", fail)
    with pytest.raises(rg.InputError, match="No space"):
        gdp_fit.save(tmp_path / "fit.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_damaged_foreign_and_newer_files_are_refused(gdp_fit, tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    monkeypatch.setattr("jaxregimes.results.storage.FORMAT_VERSION", 99)
    gdp_fit.save(path)
    monkeypatch.undo()
    with pytest.raises(rg.InputError, match="Upgrade"):
        rg.load(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(rg.InputError, match="cut short"):
        rg.load(path)
    gdp_fit.idata.to_netcdf(path, engine="h5netcdf")
    with pytest.raises(rg.InputError, match="not a saved fit"):
        rg.load(path)
