"""Times, numbers and cells that a reader could take for something else."""

import datetime
import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

import jaxregimes as rg
from jaxregimes.cli import main
from jaxregimes.data.files import workbooks
from jaxregimes.data.series import as_series
from tests.support.data import data_file, read

pytestmark = pytest.mark.quick
TIMES = pd.to_datetime(["2023-12-31 23:00", "2024-01-01 00:00", "2024-01-01 01:00"])


@pytest.mark.parametrize(
    ("name", "options", "values", "start"),
    [
        ("compact_hours.csv", {}, [10, 20, 30, 25], "2024-04-06"),
        ("compact_hours.csv", {"date_column": "hour"}, [10, 20, 30, 25], "2024-04-06"),
        ("number_beside_year.txt", {"column": "B"}, [3, 6, 5], "1880"),
        ("below_one.csv", {}, [0.5, 0, 2, 0.5, 7], "2004"),
        ("repeated_times.csv", {"repeats": "mean"}, [12, 14, 13, 12], "2014-03-09 01:51"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*below a limit")
def test_small_files(name, options, values, start):
    series = rg.read_series(data_file("../inputs/small") / name, **options)
    assert (series.tolist(), series.index[0]) == (values, pd.Timestamp(start))


@pytest.mark.parametrize(
    "form", ["%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%dT%H%M%S", "%Y-%m-%d %H", "%Y%m%d %H"]
)
@pytest.mark.parametrize("heading", ["dateHour,visits", "visits,hour", "when,visits"])
def test_compact_times_in_any_order(form, heading):
    rows = [[f"{TIMES[i]:{form}}", str(i + 5)] for i in (1, 2, 0)]
    lines = [",".join(row[::-1] if heading.startswith("visits") else row) for row in rows]
    assert read("\n".join([heading, *lines])).to_dict() == dict(zip(TIMES, [5, 6, 7], strict=True))


def test_unix_times_and_shuffled_compact_days_are_still_dates():
    rows = "".join(f"{time.timestamp():.0f},{i}\n" for i, time in enumerate(TIMES))
    assert list(read("time,y\n" + rows).index) == list(TIMES)
    assert read("when,y\n20240103,3\n20240101,1\n20240102,2\n").tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("Year   up   down Year\n1991   40      2 1991\n1992   41     11 1992\n", "down"),
        ("1991   40      2 1991\n1992   41     11 1992\n1993   42      4 1993\n", "column 3"),
        ("Year down     up\n1991 2        40\n1992 11       41\n", "down"),
    ],
)
def test_a_number_beside_a_year_is_no_month(text, column):
    series = read(text, column)
    assert series[:2].to_dict() == {pd.Timestamp("1991"): 2, pd.Timestamp("1992"): 11}


def test_a_year_and_month_under_one_heading_are_one_date():
    series = read("Date      rate\n1991 02   4.5\n1991 03   4.6\n")
    assert series.to_dict() == {pd.Timestamp("1991-02"): 4.5, pd.Timestamp("1991-03"): 4.6}


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("day;lead\n2020-01-01;<0,05\n2020-01-02;0,3\n2020-01-03;< 0,1\n", [0.025, 0.3, 0.05]),
        ("day,lead\n2020-01-01,<2\n2020-01-02,<2\n2020-01-03,<2\n", [1, 1, 1]),
        ("lead\n<1\n4\n<1\n3\n", [0.5, 4, 0.5, 3]),
    ],
)
def test_values_below_a_limit_are_half_of_it(text, values):
    with pytest.warns(UserWarning, match="'lead' are below a limit"):
        assert read(text).tolist() == values


@pytest.mark.filterwarnings("error")
def test_a_limit_may_be_a_name_a_label_or_missing():
    assert read("year,<5,5+\n2020,1,2\n2021,3,4\n", "<5").tolist() == [1, 3]
    long = "age,year,n\n<1,2020,5\n<1,2021,6\n1-4,2020,7\n1-4,2021,8\n"
    assert read(long, where={"age": "<1"}).tolist() == [5, 6]
    assert read("year,y\n2020,<1\n2021,3\n", missing=["<1"]).isna().tolist() == [True, False]


@pytest.mark.parametrize(("how", "value"), [("mean", 4), ("sum", 8), ("first", 1), ("last", 7)])
def test_repeated_times_are_combined_on_request(how, value, tmp_path, capsys):
    text = "date,y\n2020-01-01,2\n2020-01-02,1\n2020-01-02,\n2020-01-02,7\n2020-01-03,\n"
    np.testing.assert_array_equal(read(text, repeats=how), [2, value, np.nan])
    with pytest.raises(rg.InputError, match=r"lines 3 and 4.*repeats="):
        read(text)
    (tmp_path / "a.csv").write_text(text)
    assert main(["inspect", str(tmp_path / "a.csv"), "--repeats", how, "--json"]) == 0
    assert f'"last_value": {value}.0' in capsys.readouterr().out


@pytest.mark.parametrize(
    "kind",
    [
        pa.string(),
        pa.large_string(),
        pa.dictionary(pa.int8(), pa.string()),
        pa.date32(),
        pa.timestamp("s"),
    ],
    ids=str,
)
def test_dates_in_arrow_backed_frames(kind):
    days = pa.array(["2020-03-01", "2020-01-01", "2020-02-01"]).cast(kind)
    frame = pa.table({"date": days, "y": [3.0, 1.0, 2.0]}).to_pandas(types_mapper=pd.ArrowDtype)
    for given in (frame, frame.set_index("date")["y"]):
        series = as_series(given)
        assert (series.tolist(), list(series.index.month)) == ([1, 2, 3], [1, 2, 3])


@pytest.mark.parametrize("stray", ["XFD1048576", "CV500000", "A1048576", "XFD3"])
def test_a_stray_far_cell_is_left_out(stray):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [["date", "y"], *([datetime.date(2020, 1, day), day] for day in range(1, 21))]:
        book.active.append(row)
    book.active[stray] = 7
    book.save(file)
    with pytest.warns(UserWarning, match=r"1 cell\(s\) far from its table"):
        assert read(file.getvalue()).tolist() == list(range(1, 21))


def test_so_it_is_in_formats_that_are_read_whole():
    rows = [["" for _ in range(200)] for _ in range(3000)]
    rows[0][0], rows[2000][150:152], rows[2001][150:152] = "x", ["a", "b"], [1, 2]
    with warnings.catch_warnings(action="ignore"):
        assert workbooks._trimmed(rows, 1, "a") == (2001, [["a", "b"], [1, 2]])


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *((name, "cp1252") for name in ("Größe", "Coût £", "m²", "Preço", "Umsatz in €")),
        ("Индекс потребительских цен", "cp1251"),
        ("消費者物価指数", "cp932"),
        *(("Цена", form) for form in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        ("Größe", "utf-32"),
    ],
)
@pytest.mark.parametrize("rows", [3, 300])
def test_names_come_through_their_encoding(name, encoding, rows):
    text = f"year;{name}\r\n" + "".join(f"{1700 + row};{row},5\r\n" for row in range(rows))
    assert read(text.encode(encoding)).name == name
