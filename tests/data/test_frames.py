"""Other libraries' containers keep their dates and names, wherever data go in."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import jaxregimes as rg
from jaxregimes.data.exog import as_exog
from jaxregimes.data.frames import as_panel
from jaxregimes.data.series import as_series
from jaxregimes.workflows.preparation import bind
from tests.support.records import extend

DATES = pd.date_range("1984", periods=5, freq="MS", name="when")
WIDE = pd.DataFrame({"a": [1.0, 2, 4, 3, 9], "b": [5.0, 3, 8, 1, 2]}, DATES)


def with_column(frame):
    return frame[::-1].reset_index()


CONTAINERS = {
    "date column": with_column,
    "text dates": lambda f: with_column(f).astype({"when": str}),
    "polars": lambda f: pl.from_pandas(with_column(f)).cast({"when": pl.Date}),
    "lazy polars": lambda f: pl.from_pandas(with_column(f)).lazy(),
    "arrow": lambda f: pa.Table.from_pandas(with_column(f)),
    "arrow batch": lambda f: pa.RecordBatch.from_pandas(with_column(f)),
    "dataset": lambda f: xr.Dataset.from_dataframe(f[::-1]),
    "array": lambda f: xr.DataArray(f[::-1]).T if f.shape[1] > 1 else f["a"][::-1].to_xarray(),
}


def assert_same(found, expected):
    assert (found.name, found.to_dict()) == (expected.name, expected.to_dict())
    assert list(found.index) == list(expected.index)


@pytest.mark.quick
@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_series_regressors_and_a_panel_stored_newest_first(kind):
    make = CONTAINERS[kind]
    assert_same(as_series(make(WIDE[["a"]])), WIDE["a"])
    assert_same(extend(WIDE["a"][:3], make(WIDE[["a"]][3:])), WIDE["a"])
    model, _, rows = bind(rg.ARMA(0, 0), make(WIDE[["a"]][:4]), make(WIDE))
    assert model.regressors == ("a", "b")
    assert_same(rows["b"], WIDE["b"])
    panel = as_panel(make(WIDE))
    assert list(panel) == ["a", "b"]
    assert_same(as_series(panel["b"]), WIDE["b"])


@pytest.mark.quick
def test_dates_beside_the_dimension_and_years_as_numbers():
    values = WIDE["a"].to_numpy()[::-1]
    beside = xr.DataArray(values[None], {"when": ("row", DATES[::-1])}, ("site", "row"), name="a")
    assert_same(as_series(beside), WIDE["a"])
    years = np.arange(1988, 1983, -1)
    for y in (xr.DataArray(values, {"year": years}), pl.DataFrame({"year": years, "a": values})):
        assert as_series(y).tolist() == WIDE["a"].tolist()


@pytest.mark.quick
def test_undated_columns_keep_their_order_names_and_gaps():
    series = as_series(pl.Series("sales", [3, None, 1]))
    assert series.name == "sales"
    np.testing.assert_array_equal(series, [3, np.nan, 1])
    for y in (pa.array([3, 2, 1]), pa.chunked_array([[3], [2, 1]]), xr.DataArray([3, 2, 1])):
        assert as_series(y).tolist() == [3, 2, 1]
    exog = as_exog(pl.DataFrame({"year": [1984, 1985, 1986], "x": [1, 2, 4]}), [3, 2, 1])
    assert list(exog) == ["year", "x"]


def test_a_long_frame_is_a_panel():
    long = WIDE.reset_index().melt("when", var_name="id")
    for panel in (
        long,
        long.set_index("when"),
        pl.from_pandas(long),
        long.set_index(["id", "when"]),
    ):
        spread = as_panel(panel)
        assert list(spread) == ["a", "b"]
        assert_same(as_series(spread["b"]), WIDE["b"])


@pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
@pytest.mark.extended
def test_a_long_frame_is_fitted_and_backtested_series_by_series():
    dates = pd.date_range("1984", periods=40, freq="MS", name="when")
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), dates, ["a", "b"])
    long = pl.from_pandas(wide[::-1].reset_index().melt("when"))
    assert_same(rg.fit_many(rg.RandomWalk(), long, warmup=20, draws=50)["b"].y, wide["b"])
    results = rg.backtest_many({"walk": rg.RandomWalk()}, long, start=35, particles=32)
    assert results["a"].forecasts["actual"].tolist() == wide["a"][35:].tolist()


def test_doubtful_dates_are_refused():
    with pytest.raises(rg.InputError, match="several columns of dates"):
        as_series(pd.DataFrame({"sold": DATES, "paid": DATES, "a": 1.0}))
    with pytest.raises(rg.InputError, match="beyond doubt"):
        as_series(pd.DataFrame({"date": ["01/02/1984", "01/03/1984", "01/04/1984"], "a": 1.0}))


def test_pandas_data_need_no_other_library():
    code = (
        "import sys, jaxregimes as rg, jaxregimes.results.storage, jaxregimes.results.arviz_tree;"
        "from jaxregimes.data.series import as_series; rg.Forecast, rg.scores;"
        "as_series(rg.datasets.load('nile')); print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    heavy = {"xarray", "narwhals", "scipy.stats", "scipy.optimize", "matplotlib", "h5py"}
    assert not heavy & set(loaded.stdout.split())
