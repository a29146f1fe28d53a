import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxregimes as rg
from jaxregimes.data.files import cells
from jaxregimes.data.files.numbers import SENTINELS
from jaxregimes.data.transforms import transform
from tests.support.data import data_file, read

pytestmark = pytest.mark.quick
SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=300)
QUARTERS = pd.date_range("1984", periods=6, freq="QS")
VALUES = [1.5, -2.25, 1234.5, 4.0, np.nan, 6.5]


@pytest.mark.parametrize(
    ("name", "column", "count", "first", "last"),
    [
        ("fred_DEXCAUS.csv", None, 12590, ("1971-01-04", 1.0109), ("2021-03-05", 1.2666)),
        ("fred_DCOILWTICO.csv", None, 9129, ("1990-01-02", 22.88), ("2026-04-27", 99.89)),
        ("fred_DGS10.xls", "DGS10", 249, ("1962-01-01", 4.01629), ("2024-01-01", 4.150536)),
        (
            "yahoo_GSPTSE.csv",
            "adj_close",
            10600,
            ("1979-06-29", 1618.400024),
            ("2021-03-11", 18844.599609),
        ),
        ("yfinance_AAPL.csv", "Close", 2516, ("2015-01-02", 24.237547), ("2024-12-31", 249.292511)),
        ("bundesbank_usd_eur.csv", None, 5964, ("1999-01-04", 1.1789), ("2022-04-14", 1.0878)),
        ("fred_md_current.csv", "INDPRO", 729, ("1959-01-01", 22.625), ("2019-09-01", 109.5174)),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_files_as_their_publishers_serve_them(name, column, count, first, last):
    series = rg.read_series(data_file(f"../inputs/{name}"), column).dropna()
    assert len(series) == count
    assert series.index[[0, -1]].tolist() == [pd.Timestamp(first[0]), pd.Timestamp(last[0])]
    np.testing.assert_allclose(series.iloc[[0, -1]], [first[1], last[1]], rtol=1e-6)


def test_the_log_of_the_negative_oil_price_is_refused_with_its_date():
    with pytest.raises(rg.InputError, match=r"2020-04-20.*diff"):
        transform(rg.read_series(data_file("../inputs/fred_DCOILWTICO.csv")), "log-diff")


def excel_day(date):
    return str((date - pd.Timestamp("1899-12-30")).days)


CALENDARS = {
    "QS": ["%YQ{q}", "%Y-Q{q}", "Q{q} %Y", "%Y q{q}", "%Y-%m-%d", "%m/%d/%Y", "%d/%m/%Y"],
    "MS": [
        "%YM%m",
        "%Y%m",
        "%b %Y",
        "%B %Y",
        "%b-%y",
        "%Y-%m",
        "%m/%Y",
        "%Y %b",
        "%d.%m.%Y",
        "%m/%d/%y",
    ],
    "YS": ["%Y", "%Y-%m-%d"],
    "B": [
        "%Y%m%d",
        "%d.%m.%Y",
        "%m/%d/%Y",
        "%d-%b-%y",
        "%Y/%m/%d",
        "%Y-%m-%dT00:00:00Z",
        "%d/%m/%Y 0:00",
        "{excel}",
    ],
}


@st.composite
def saved_files(draw):
    frequency = draw(st.sampled_from(list(CALENDARS)))
    start = draw(st.dates(datetime.date(1950, 1, 1), datetime.date(1990, 1, 1)))
    dates = pd.date_range(start, periods=draw(st.integers(15, 30)), freq=frequency)
    cents = st.integers(-(10**7), 10**7).filter(lambda n: n / 100 not in SENTINELS and n % 100)
    values = np.array([draw(cents) / 100 for _ in dates])
    values[draw(st.lists(st.integers(1, len(dates) - 2), max_size=3))] = np.nan
    form, separator = draw(st.sampled_from(CALENDARS[frequency])), draw(st.sampled_from(",;\t|"))
    marks = draw(
        st.sampled_from([("", "."), (",", "."), ("", ","), (".", ","), (" ", ","), ("'", ".")])
    )
    missing, unit = (
        draw(st.sampled_from(["", ".", "NA", "#N/A", "..", "null", "-"])),
        draw(st.sampled_from(["", "%"])),
    )

    def number(value):
        text = f"{value:,.2f}".translate(dict(zip(b",.", marks, strict=True))) + unit
        return missing if np.isnan(value) else f'"{text}"' if separator in text else text

    lines = [
        date.strftime(form.format(q=date.quarter, excel=excel_day(date)))
        + separator
        + number(value)
        for date, value in zip(dates, values, strict=True)
    ][:: draw(st.sampled_from([1, -1]))]
    lines.insert(draw(st.integers(0, len(lines))), "")
    heading = [f"Date{separator}Größe"] * draw(st.booleans())
    title = draw(st.sampled_from([[], ["Table 3: prices", "Updated 2024-01-25", ""]]))
    footer = draw(
        st.sampled_from(
            [[], ["Source: a statistics office, 2024"], ["", "Notes", "1. Provisional"]]
        )
    )
    text = draw(st.sampled_from(["\n", "\r\n", "\r"])).join([*title, *heading, *lines, *footer])
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))
    return text.encode(encoding), pd.Series(values, dates, name="Größe" if heading else None)


@SEEDED
@given(saved_files())
def test_any_way_of_saving_a_series_reads_back_the_same(case):
    content, expected = case
    series = read(content)
    assert series.index.tolist() == expected.index.tolist()
    np.testing.assert_array_equal(series, expected)
    assert expected.name in (None, series.name)


@SEEDED
@pytest.mark.filterwarnings("ignore::UserWarning")
@given(
    st.binary(max_size=60) | st.text('0123456789,;.-/"\n\t Qe', max_size=80).map(str.encode),
    st.integers(0, 60),
)
def test_damage_gives_a_table_or_a_message_but_never_a_crash(damage, place):
    whole = b"date,a,b\n1984-01-01,1.5,2\n1984-02-01,2.5,3\n1984-03-01,3.5,4\n"
    for content in (damage, whole[:place] + damage + whole[place:], whole[:place]):
        try:
            table = rg.read_table(io.BytesIO(content))
        except rg.InputError:
            continue
        assert (table.dtypes == "float64").all() and table.index.is_monotonic_increasing


@pytest.mark.parametrize(
    "text",
    [
        "Year,Quarter,v\n1984,1,1\n1984,2,2\n1984,3,3\n",
        "Year,Q1,Q2,Q3,Q4\n1984,1,2,3,\n",
        "Series,1984Q1,1984Q2,1984Q3\nv,1,2,3\n",
        "area,TIME_PERIOD,v,flag\nUS,1984-Q1,1,A\nUS,1984-Q2,2,A\nUS,1984-Q3,3,E\n",
        "DATE          v\n1984-01-01    1\n1984-04-01    2\n1984-07-01    3\n",
        "time,v\n1984.0,1\n1984.25,2\n1984.5,3\n",
        "date,v\n1984Q1,1\ndate,v\n1984Q2,2\nBreak in series\n1984Q3 (p),3 p\nTotal,6\n",
        'sep=;\nMonat;v\nJan. 1984;1\nApril 1984;2\nJuli 1984;"3,0"\n',
    ],
)
def test_other_layouts(text):
    assert read(text).dropna().to_dict() == dict(zip(QUARTERS, [1, 2, 3], strict=False))


@pytest.mark.parametrize(
    "text", ["1984\n\n3\n", "v\n1984\nNA\n3\n", "v\n1984\n\n3,0\n", ",v\n0,1984\n1,\n2,3\n"]
)
def test_undated_values_keep_their_first_value_and_their_gaps(text):
    np.testing.assert_array_equal(read(text), [1984, np.nan, 3])


def test_what_is_left_out_or_reinterpreted_is_warned_of():
    table = "date,a\n1984,1\n1985,2\n1986,3\n"
    with pytest.warns(UserWarning, match="from line 8"):
        assert read(f"{table}\nOther\ndate,b\n1984,7\n1985,8\n1986,9\n1987,9\n").tolist() == [
            1,
            2,
            3,
        ]
    with pytest.warns(UserWarning, match="from line 7"):
        assert read(f"{table}\nForecasts\n1987,7\n").tolist() == [1, 2, 3]
    with pytest.warns(UserWarning, match="marks of missing"):
        assert read(table + "1987,-999\n").count() == 3
    with pytest.warns(UserWarning, match="--decimal"):
        assert read('date,a\n1984,"1,234"\n1985,"2,345"\n').tolist() == [1234, 2345]


def test_headings_in_two_rows_are_joined():
    text = "Price,Close,,Open,\nTicker,A,B,A,B\n" + "".join(
        f"2020-01-0{d},1,2,3,4\n" for d in (1, 2, 3)
    )
    assert read(text, "close b").tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("date,a,b\n1984,1,2\n1985,3,4\n", "--column"),
        ("date,a\n1984,1\n1985,n.b.\n", "Line 3"),
        ("date,a\n01/02/1984,1\n01/03/1984,2\n01/04/1984,2\n", "--day-first"),
        ("date,a\n13/02/1984,1\n02/14/1984,2\n", "not a date that exists"),
        ("date,a\n1984-01,1\n1984-02,1\n1984-O3,2\n1984-04,1\n", "Line 4"),
        ("date,a\n1984-01,1\n1984-02,1\n1984-03,2\n,1\n", "Line 5"),
        ("date,a\n1984,1\n1984,2\n", "1984.* more than once"),
        ("date;a\n1984;1.234\n1985;2.345\n", "--decimal"),
        ("date;a\n1984;1.5\n1985;2,5\n", "another decimal mark"),
        ("date,a\n1984-01,1,5\n1984-02,2,5\n", "more values"),
        ("a\n1\n2\n3\nx2\n4\n", "Line 5"),
        ("<html><table>", "HTML"),
        (b"PK\x03\x04 cut short", "workbook"),
        ("", "no rows"),
    ],
)
def test_unclear_files_are_refused(text, cause):
    with pytest.raises(rg.InputError, match=cause):
        read(text)


def test_an_option_settles_day_first():
    assert read("01/02/1984,1\n01/03/1984,2\n", day_first=True).index.month.tolist() == [2, 3]


def test_a_workbook_with_notes_and_a_parquet_file(tmp_path):
    book, expected = openpyxl.Workbook(), pd.Series(VALUES, QUARTERS).to_dict()
    book.active.append(["Notes", 2024])
    sheet = book.create_sheet("Data")
    for row in (["A title"], [], [None, "Date", "GDP"]):
        sheet.append(row)
    for date, value in reversed(expected.items()):
        sheet.append([None, date.to_pydatetime(), "#N/A" if np.isnan(value) else value])
    book.save(tmp_path / "book.xlsx")
    pd.DataFrame({"GDP": expected}).to_period("Q").to_parquet(tmp_path / "data.parquet")
    for name in ("book.xlsx", "data.parquet"):
        table = rg.read_table(tmp_path / name)
        assert (list(table), table.index.tolist()) == (["GDP"], list(expected))
        np.testing.assert_array_equal(table["GDP"], VALUES)


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(cells.MAX_FILE_BYTES + 1)
    with pytest.raises(rg.InputError, match="too large"):
        rg.read_series(tmp_path / "huge.csv")
