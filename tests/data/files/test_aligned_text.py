"""Whatever is done to a table of aligned text, the reader gives that table or refuses."""

import io
import random
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from tests.support.data import read

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MONTHS = list(pd.date_range("2000", periods=12, freq="MS").strftime("%b"))
COMMENTS = [
    "",
    "Readings of the north gauge",
    "Jan  Feb  Mar  Apr  May  Jun  Jul  Aug  Sep  Oct  Nov  Dec",
    "Year Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec",
    "1975  1.5  2.5  3.5  4.5  5.5  6.5  7.5  8.5  9.5  1.5  2.5  3.5",
    "1975   7   3.25",
    "1975-07-01,3.25,4",
    "1975-07-01\t3.25",
    'gauge: 6" pipe; mean 4.5; see the notes',
    "1 ... 2 ... 3",
    "Q1,Q2,Q3,Q4",
    "1990,1991,1992,1993,1994",
    "--------",
]


def random_values(rng, rows, columns, missing):
    size, decimals = rng.choice([9, 99, 800]), rng.choice([0, 1, 2])
    low = rng.choice([1, -size])
    values = np.array([[rng.uniform(low, size) for _ in range(columns)] for _ in range(rows)])
    values = values.round(decimals)
    values[np.isin(values, [-99, -99.9, -9.9, -9.99])] = 1
    for _ in range(missing):
        row, first = rng.randrange(rows), rng.randrange(columns)
        values[row, first : first + rng.choice([1, 1, 2, columns])] = np.nan
    return values, decimals


def as_lines(rng, names, labels, values, decimals):
    """In fixed columns, or merely with spaces between; with any mark for what is missing."""
    texts = [["" if np.isnan(v) else f"{v:.{decimals}f}" for v in row] for row in values]
    longest = max(len(cell) for row in (names[len(labels[0]) :], *texts) for cell in row)
    style, width = rng.choice("rrrlj"), max(longest, 3) + rng.choice([1, 2, 4])
    mark = rng.choice(["", "", "NA", "---", "***", "*" * width if style == "r" else "*"])
    gap, remarks = rng.choice([" ", "  "]), rng.random() < 0.3

    def line(label, cells):
        if style == "j":
            return gap.join(filter(None, [*label, *cells]))
        pad = str.rjust if style == "r" else str.ljust
        start = "".join(pad(part, len(labels[0][0]) + 2) for part in label)
        return start + "".join(pad(cell, width) for cell in cells)

    lines = [line(names[: len(labels[0])], names[len(labels[0]) :])]
    for row, (label, cells) in enumerate(zip(labels, texts, strict=True)):
        lines.append(line(label, [cell or mark for cell in cells]))
        if remarks and row and rng.random() < 0.4 and (style != "j" or all(cells)):
            lines[-1] += "  " + rng.choice(["Provisional", "Site moved in 1998", "# see note 2"])
    return [line.rstrip() for line in lines]


def commented(rng, lines):
    mark, lines = rng.choice(["# ", "#", "% ", "  # "]), list(lines)
    for _ in range(rng.choice([0, 0, 1, 3, 30])):
        place = rng.choice([0, 0, 0, len(lines), rng.randrange(len(lines))])
        lines.insert(place, mark + rng.choice(COMMENTS))
    return lines


def aligned_table(rng):
    dates = pd.date_range(f"19{rng.randint(80, 99)}-{rng.randint(1, 12)}", periods=8, freq="MS")
    names = ["north", "east", "west", "south"][: rng.randint(1, 4)]
    values, decimals = random_values(rng, len(dates), len(names), rng.choice([0, 1, 3]))
    values[0] = np.where(np.isnan(values[0]), 1, values[0])  # one row shows all the columns
    in_parts = rng.random() < 0.5
    labels = [[str(d.year), str(d.month)] if in_parts else [f"{d:%Y-%m-%d}"] for d in dates]
    first = ["year", "month"] if in_parts else ["date"]
    return as_lines(rng, first + names, labels, values, decimals), pd.DataFrame(
        values, dates, names
    )


def year_by_month(rng):
    years, totals = range(1990, 1990 + rng.randint(3, 6)), ["Avg", "Sum"][: rng.randint(0, 2)]
    values, decimals = random_values(rng, len(years), 12 + len(totals), rng.choice([0, 1, 2]))
    values[0] = np.where(np.isnan(values[0]), 1, values[0])
    # The latest year may stop short, so a blank inside it can be told only by its place.
    values[-1, :12][np.maximum.accumulate(np.isnan(values[-1, :12]))] = np.nan
    lines = as_lines(rng, ["Year", *MONTHS, *totals], [[str(y)] for y in years], values, decimals)
    dates = pd.date_range("1990", periods=12 * len(years), freq="MS")
    return lines, pd.DataFrame({"value": values[:, :12].ravel()}, dates)


def delimited_table(rng):
    table = aligned_table(rng)[1].rename_axis("date")
    return table.to_csv(sep=rng.choice(",;\t|")).splitlines(), table


def outcome(lines, expected):
    """Each column is tried alone too, since a refusal of one does not stop the others."""
    text, result = "\n".join(lines), "read"
    for name in [None, *expected]:
        try:
            found = read(text, name).to_frame() if name else rg.read_table(io.StringIO(text))
        except rg.InputError:
            result = "refused"
            continue
        wanted = expected[[name]] if name else expected
        assert list(found) == list(wanted) and list(found.index) == list(wanted.index), text
        assert np.array_equal(found, wanted, equal_nan=True), text
    return result


@pytest.mark.parametrize(
    "seeds", [range(30), pytest.param(range(30, 400), marks=pytest.mark.extended)]
)
@pytest.mark.parametrize("make", [aligned_table, year_by_month, delimited_table])
def test_a_table_among_comments_is_read_right_or_refused(make, seeds):
    outcomes = Counter()
    for seed in seeds:
        lines, expected = make(rng := random.Random(seed))
        outcomes[outcome(commented(rng, lines), expected)] += 1
    assert outcomes["read"] > 0.8 * len(seeds)


def test_stars_and_signs_that_run_together_keep_their_places():
    heading = "Year" + "".join(f"{name:>6}" for name in [*MONTHS, "Avg", "Year"])
    whole = [f"{year}" + f"{4.5:6}" * 13 + f"{year:6}" for year in (1971, 1972)]
    last = "1973   7.5-100.5   8.5" + "*" * 54 + "   3.5  1973"
    series = read("\n".join([heading, *whole, last])).dropna()
    assert series.tolist() == [4.5] * 24 + [7.5, -100.5, 8.5]


@pytest.mark.parametrize(
    "text",
    [
        "# date,level\n1984-01,1\n1984-02,2\n1984-03,3\n",
        "# Made up\n# year month level\n1984 1 1\n1984 2 2\n# 1984 3 9\n1984 3 3\n",
        "%\n%  date     level\n1984-01    1\n1984-02    2  # was 9\n1984-03    3\n",
        "#,date,level\nA,1984-01,1\nB,1984-02,2\nC,1984-03,3\n",
        "id,date,level\n#1,1984-01,1\n#2,1984-02,2\n#3,1984-03,3\n",
        "# level\n1\n# a note\n2\n3\n",
    ],
)
def test_a_comment_can_be_the_heading_and_a_label_can_look_like_a_comment(text):
    series = read(text)
    assert (series.name, series.tolist()) == ("level", [1, 2, 3])


def test_rows_that_begin_with_a_percent_or_an_error_are_data():
    assert (
        read("Series,1984,1985,1986,1987\nLevel,7,7,7,7\n% change,1,2,3,4\n", "% change").sum()
        == 10
    )
    np.testing.assert_array_equal(read("level\n1\n#N/A\n3\n"), [1, np.nan, 3])
    with pytest.raises(rg.InputError, match="Line 4"):
        read("level\n1\n2\n#####\n3\n4\n")
