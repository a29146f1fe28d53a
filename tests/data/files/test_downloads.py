"""The layouts, marks and formats of statistics offices' and observatories' files."""

import gzip
import io
import json
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes.cli import main
from jaxregimes.cli.options import DataOptions
from jaxregimes.cli.sources import Panel, read_source
from jaxregimes.data.files import cells
from jaxregimes.workflows.studies.config import Series
from jaxregimes.workflows.studies.inputs import load_series
from tests.support.data import data_file, read

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error::UserWarning")]
PLAIN = b"date,level\n1984-01,1\n1984-02,2\n1984-03,3\n"
LONG = "flag,when,region,code,sex,unit_id,value\n" + "".join(
    f"{'AE'[month % 2]},1984-0{month},{region},{region[0]},{sex},{7 + len(sex)},{base + month}\n"
    for month in (1, 2, 3)
    for region, sex, base in [("Hill", "men", 10), ("Hill", "women", 20), ("Vale", "men", 30)]
)


def dated(series):
    return {f"{date:%Y-%m-%d}": value for date, value in series.dropna().items()}


def zipped(**members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


@pytest.mark.parametrize(
    ("name", "options", "count", "first", "last"),
    [
        ("grid_stars_run_together.txt", {}, 30, ("2001-01", 10), ("2003-06", 55)),
        ("small_sentinel.csv", {}, 9, ("2020-04", 0.28), ("2020-12", 0.44)),
        ("heading_rows_blank_start.csv", {}, 4, ("2000-01", 1), ("2000-04", 1.3)),
        ("year_month_no_heading.txt", {}, 6, ("2001-10", 50), ("2002-03", 56.25)),
        (
            "year_month_no_heading.txt",
            {"column": "column 4", "date_column": "column 3"},
            6,
            ("2001-10", 50),
            ("2002-03", 56.25),
        ),
        (
            "long_two_series.csv",
            {"where": {"area": "South"}},
            4,
            ("2020-01", 8.1),
            ("2020-04", 8.4),
        ),
        ("period_13_annual_average.csv", {}, 14, ("2001-01", 10.1), ("2002-02", 12.2)),
        (
            "month_names_in_comment.txt",
            {"column": "column 12"},
            4,
            ("2001-01", 0.95),
            ("2001-04", 3.95),
        ),
        (
            "tabs_under_long_comment.txt",
            {"column": "flow"},
            5,
            ("2001-03-10", 300),
            ("2005-03-14", 400),
        ),
        ("grid_no_heading_footer.txt", {}, 34, ("2001-01", 10), ("2003-10", 32.25)),
        ("trailing_remark.txt", {"column": "temp"}, 5, ("2020-08", 15.5), ("2020-12", 3.5)),
        ("trailing_remark.txt", {"column": "rain"}, 4, ("2020-08", 40.1), ("2020-12", 66)),
        (
            "status_word_in_values.txt",
            {"missing": ["Eqp"]},
            6,
            ("2020-01-01", 110),
            ("2020-01-06", 119),
        ),
        (
            "note_in_last_row.csv",
            {"column": "Rate", "missing": "latest rate is an estimate"},
            11,
            ("2020-01", 1.25),
            ("2020-11", 11.25),
        ),
        (
            "suffix_multipliers.csv",
            {"column": "Vol."},
            3,
            ("2020-01", 850.25e6),
            ("2020-03", 990.1e6),
        ),
        ("year_day_of_year.txt", {}, 5, ("2001-12-29", 10.5), ("2002-01-02", 11.3)),
        ("overlapping_seasons.txt", {}, 5, ("2001-11", 0.1), ("2002-03", -0.1)),
        ("quarterly.dta", {}, 4, ("2020-01", 1.5), ("2020-10", 1.9)),
        ("contents_sheet_first.xlsx", {"column": "North"}, 4, ("2020-01", 5.1), ("2020-04", 5.4)),
        ("packed.zip", {}, 3, ("2020-01", 1.5), ("2020-03", 1.6)),
        ("packed.csv.gz", {}, 3, ("2020-01", 1.5), ("2020-03", 1.6)),
    ],
)
def test_small_files_in_the_layouts_of_downloads(name, options, count, first, last):
    with warnings.catch_warnings(record=True, action="always") as warned:
        series = rg.read_series(data_file(f"../inputs/small/{name}"), **options).dropna()
    assert bool(warned) == name.startswith(("small_sentinel", "period_13", "grid_no_heading"))
    assert len(series) == count
    ends = list(series.iloc[[0, -1]].items())
    assert ends == [(pd.Timestamp(date), value) for date, value in (first, last)]


@pytest.mark.parametrize(
    ("text", "dates"),
    [
        ("1984 11 1\n1984 12 2\n1985 1 3\n", ["1984-11-01", "1984-12-01", "1985-01-01"]),
        ("1984,3,1\n1984,4,2\n1985,1,3\n", ["1984-07-01", "1984-10-01", "1985-01-01"]),
        ("1984 2 28 1\n1984 2 29 2\n1984 3 1 3\n", ["1984-02-28", "1984-02-29", "1984-03-01"]),
        (
            "yr doy v\n1984 365 1\n1984 366 2\n1985 1 3\n",
            ["1984-12-30", "1984-12-31", "1985-01-01"],
        ),
        (
            "year,week,v\n1984,51,1\n1984,52,2\n1985,1,3\n",
            ["1984-12-17", "1984-12-24", "1984-12-31"],
        ),
        (
            "YR SEAS v\n1984 NDJ 1\n1985 DJF 2\n1985 JFM 3\n",
            ["1984-12-01", "1985-01-01", "1985-02-01"],
        ),
        (
            "time,v\n1984.875,1\n1984.958,2\n1985.042,3\n",
            ["1984-11-01", "1984-12-01", "1985-01-01"],
        ),
        ("date,v\n1984-12,1\n1985,2\n1985-02,3\n", ["1984-12-01", "1985-01-01", "1985-02-01"]),
        ("year,mm\n1984,1\n1985,2\n1986,3\n", ["1984-01-01", "1985-01-01", "1986-01-01"]),
    ],
)
def test_dates_in_parts(text, dates):
    assert dated(read(text)) == dict(zip(dates, [1, 2, 3], strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "year,period,v\n1984,Q03,1\n1984,Q04,2\n1984,Q05,9\n1985,Q01,3\n",
        "date,v\n1982,9\n1983,9\n1984Q3,1\n1984Q4,2\n1985Q1,3\n",
    ],
)
def test_a_years_mean_is_not_taken_for_one_of_its_parts(text):
    with pytest.warns(UserWarning, match="mixes frequencies"):
        assert dated(read(text)) == {"1984-07-01": 1, "1984-10-01": 2, "1985-01-01": 3}


def test_years_of_twelve_unnamed_values_are_months_with_the_footers_mark():
    rows = [f" {year}" + "  -40.5" * 11 + "  -99.9" for year in (1971, 1972)]
    with pytest.warns(UserWarning, match="taken for months"):
        series = read("\n".join([" 1971 1972", *rows, " -99.90", " 1981-2010 base period"]))
    assert (len(series), series.count(), series.sum()) == (24, 22, 22 * -40.5)


def test_a_block_of_notes_is_named_by_its_title():
    notes = "Title,Wool exports\nKey,K7\nRelease,R2\nUnit,\n"
    assert read(notes + "1984 JAN,1\n1984 FEB,2\n").name == "Wool exports"


def test_nines_are_missing_only_beyond_doubt_and_never_in_silence():
    table = "year,v\n1984,1\n1985,-0.5\n1986,-9.9\n"
    with pytest.warns(UserWarning, match=r"were kept.*--missing"):
        assert read(table).iloc[-1] == -9.9
    with pytest.warns(UserWarning, match="marks of missing"):
        assert read(table + "1987,-9.9\n").count() == 2
    assert read(table + "1987,-7\n1988,-9.9\n").count() == 5
    assert read(table, missing=[-9.9]).count() == read(table, missing="-9.90").count() == 2


def test_the_users_marks():
    text = "year,month,v\n1984,1,5\n1984,2,Ice\n1984,3,2\n1984,4,7\n"
    np.testing.assert_array_equal(read(text, missing=["ice", 2]), [5, np.nan, np.nan, 7])
    with pytest.raises(rg.InputError, match=r"Line 3.*missing="):
        read(text)
    with pytest.raises(rg.InputError, match="words or numbers"):
        read(text, missing=[None])


def test_letters_for_thousands_and_millions_but_not_flags_or_maturities():
    text = "date;price;volume\n1984-01;1,5;950\n1984-02;2,5;1,25K\n1984-03;3,5;2,5M\n"
    assert read(text, "volume").tolist() == [950, 1250, 2.5e6]
    assert read(text).name == "price"
    assert read("date,term,rate\n1984-01,3M,1\n1984-02,3M,2\n").name == "rate"
    assert read("date,1M,3M\n1984-01,1,2\n1984-02,3,4\n", "3M").tolist() == [2, 4]
    with pytest.raises(rg.InputError, match="Line 3"):
        read("date,v\n1984-01,1.5\n1984-02,2.5B\n1984-03,3.5\n")


def test_a_long_table_is_spread_or_one_series_is_chosen():
    table = rg.read_table(io.StringIO(LONG))
    assert table.to_dict("list") == {
        "Hill, men": [11, 12, 13],
        "Hill, women": [21, 22, 23],
        "Vale, men": [31, 32, 33],
    }
    for chosen in (read(LONG, "vale men"), read(LONG, where={"Region": "vale"})):
        assert dated(chosen) == dated(table["Vale, men"])
    assert list(rg.read_table(io.StringIO(LONG), where={"sex": "men"})) == ["Hill", "Vale"]
    for column in (None, "value"):
        with pytest.raises(rg.InputError, match=r"3 series.*--where region=Hill --where sex=men"):
            read(LONG, column)
    with pytest.raises(rg.InputError, match="Choose from 'Hill', 'Vale'"):
        read(LONG, where={"region": "Dale"})


def test_long_tables_with_numbered_series_several_values_and_unequal_spans():
    text = "shop,year,in,out\n" + "".join(
        f"{shop},{year},{shop * year},{year - shop}\n"
        for shop in (3, 5)
        for year in (1984, 1985, 1986)
    )
    table = rg.read_table(io.StringIO(text))
    assert table.iloc[0].to_dict() == {"3 in": 5952, "3 out": 1981, "5 in": 9920, "5 out": 1979}
    assert read(text, "out", where={"shop": 5}).tolist() == [1979, 1980, 1981]
    text = "id,date,v\nb,13/01/1985,1\nb,14/01/1985,2\nb,15/01/1985,3\n" + "".join(
        f"a,{day}/01/1985,{day}\n" for day in (12, 13, 14)
    )
    np.testing.assert_array_equal(rg.read_table(io.StringIO(text))["b"], [np.nan, 1, 2, 3])


def test_a_stray_spelling_of_a_label_does_not_split_its_series_in_silence():
    stray = LONG.replace("02,Vale,V", "02,vale.,V")
    assert read(stray, "Vale, men").count() == read(stray, where={"region": "Vale"}).count() == 3
    with pytest.warns(UserWarning, match="'Vael, men' has a single row"):
        rg.read_table(io.StringIO(LONG.replace("02,Vale,V", "02,Vael,V")))


def test_a_repeated_date_is_refused_with_its_lines_and_not_explained_by_a_flag():
    text = "date,v,status\n1984-01,1,final\n1984-02,2,early\n1984-02,3,final\n1984-03,4,early\n"
    with pytest.raises(rg.InputError, match=r"1984-02 appears.*lines 3 and 4.*repeats="):
        read(text + "1984-04,5,final\n")


def test_the_command_line_takes_long_tables_and_marks(tmp_path, capsys):
    (path := tmp_path / "long.csv").write_text(LONG.replace("32", "-1").replace("22", "?!"))
    panel = Panel(str(path), DataOptions())
    assert panel["Hill, men"].y.tolist() == [11, 12, 13]
    with pytest.raises(rg.InputError, match="Line 6"):
        panel["Hill, women"]
    series, exog, *_ = read_source(str(path), DataOptions(where=("sex=men",), exog=("Vale",)))
    assert (series.name, list(exog)) == ("Hill", ["Vale"])
    one = DataOptions(where=("code=V",), exog=("flag",))
    assert read_source(str(path), one)[1]["flag"].tolist() == ["E", "A", "E"]
    assert main(["inspect", str(path), "--where", "region=Vale", "--missing", "-1", "--json"]) == 0
    (column,) = json.loads(capsys.readouterr().out)["columns"]
    assert (column["column"], column["values"], column["missing"]) == ("value", 2, 1)


def test_so_does_a_study(tmp_path):
    (tmp_path / "long.csv").write_text(LONG.replace("32", "Ice"))
    series = load_series(Series(file="long.csv", where={"code": "V"}, missing=["Ice"]), tmp_path)
    np.testing.assert_array_equal(series, [31, np.nan, 33])


def test_a_sheet_of_contents_is_passed_over(tmp_path):
    data = pd.DataFrame({"Hill": 1.0, "Vale": 2.0, "Moor": 3.0}, pd.date_range("1984", periods=4))
    contents = pd.DataFrame({"Series": list(data), "From": data.index[:3], "Count": 4})
    with pd.ExcelWriter(tmp_path / "book.xlsx", engine="openpyxl") as book:
        contents.to_excel(book, sheet_name="Index", index=False)
        data.to_excel(book, sheet_name="Data")
    assert list(rg.read_table(tmp_path / "book.xlsx")) == list(data)


@pytest.mark.parametrize("version", [114, 118])
def test_stata_files(version):
    frame = pd.DataFrame({"t": pd.date_range("1984", periods=3, freq="MS"), "v": [1, np.nan, 3]})
    frame.to_stata(
        file := io.BytesIO(), convert_dates={"t": "tm"}, write_index=False, version=version
    )
    assert dated(read(file.getvalue())) == {"1984-01-01": 1, "1984-03-01": 3}
    for length in range(20, len(file.getvalue()) - 130, 41):
        with pytest.raises(rg.InputError):
            read(file.getvalue()[:length])


def test_archives():
    for content in (gzip.compress(PLAIN), zipped(**{"a.csv": PLAIN, "__MACOSX/._a.csv": "x"})):
        assert read(content).tolist() == [1, 2, 3]
        with pytest.raises(rg.InputError, match="cut short"):
            read(content[:-25])
    several = zipped(notes="year,n\n1984,7\n1985,8", data=PLAIN)
    with pytest.warns(UserWarning, match="the largest, 'data'"):
        assert read(several).tolist() == [1, 2, 3]
    assert read(several, sheet="notes").tolist() == [7, 8]
    with pytest.raises(rg.InputError, match="inside another"):
        read(gzip.compress(gzip.compress(PLAIN)))


def test_an_archive_is_unpacked_only_up_to_the_limit(monkeypatch):
    monkeypatch.setattr(cells, "MAX_FILE_BYTES", 5000)
    for content in (gzip.compress(PLAIN * 1000), zipped(data=PLAIN * 1000)):
        assert len(content) < 5000
        with pytest.raises(rg.InputError, match="5,000 bytes unpacked"):
            read(content)
