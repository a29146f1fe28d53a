"""Series from comma-separated files."""

import csv
import os

import pandas as pd

from jaxregimes.data.dates import parse_dates
from jaxregimes.data.series import in_order
from jaxregimes.errors import InputError

_MISSING = ("", ".", "na", "n/a", "nan", "null", "#n/a")


def read_series(path: str | os.PathLike[str], column: str | None = None) -> pd.Series:
    """One column of a CSV file as floats, oldest first, with missing values as NaN.

    The file is UTF-8, with one header row or none. If it has several columns the first may hold
    dates: ISO dates, years, or quarters such as 1984Q1. `column` is needed when more than one
    other column is left, and matches whatever its case.
    """
    table = _read_cells(path)
    index = None
    if table.shape[1] > 1:
        first = table.iloc[:, 0]
        index = parse_dates(first)
        if index is None and _as_numbers(first).isna().any():
            odd = next((c for c in first if parse_dates(pd.Index([c])) is None), first.iloc[0])
            raise InputError(
                f"The first column of {path} holds {odd!r}, which is not a date. "
                "Write dates as 1984-03-31, 1984-03, 1984Q1 or 1984."
            )
        if index is not None:
            table = table.iloc[:, 1:]
    cells = _choose(table, column, path)
    values = _as_numbers(cells)
    if (bad := cells[values.isna() & ~cells.str.lower().isin(_MISSING)]).size:
        raise InputError(
            f"Line {bad.index[0]} of {path} holds {bad.iloc[0]!r}, which is not a number. "
            "Use a decimal point and no other marks, and leave missing values blank."
        )
    dates = None if index is None else index.rename("date")
    return in_order(pd.Series(values.to_numpy(float), dates, name=cells.name))


def _read_cells(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The cells as text, indexed by line number."""
    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            lines = {i: [cell.strip() for cell in row] for i, row in enumerate(csv.reader(file), 1)}
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    except (UnicodeDecodeError, csv.Error):
        raise InputError(f"{path} is not UTF-8 text. Save it as 'CSV UTF-8'.") from None
    rows = {number: row for number, row in lines.items() if any(row)}
    if len(rows) < 2:
        raise InputError(f"{path} has no rows of data.")
    top = min(rows)
    names = rows[top]
    if len(names) == 1 and (";" in names[0] or "\t" in names[0]):
        raise InputError(f"The columns of {path} are not separated by commas. Save it as CSV.")
    for number, row in rows.items():
        if len(row) != len(names):
            raise InputError(
                f"Line {number} of {path} has {len(row)} field(s) but line {top} has {len(names)}. "
                "Remove titles and notes, and use a decimal point."
            )
    if len(names) == 1:  # with no dates to show a gap, a blank line is a missing value
        rows = {number: rows.get(number, [""]) for number in range(top, max(rows) + 1)}
    dated = parse_dates(pd.Index(names[:1])) is not None
    if dated or _as_numbers(pd.Series(names)).notna().all():
        names = [f"column {i + 1}" for i in range(len(names))]
    else:
        del rows[top]
    return pd.DataFrame(list(rows.values()), list(rows), names)


def _as_numbers(cells: pd.Series) -> pd.Series:
    return pd.to_numeric(cells, errors="coerce")


def _choose(table: pd.DataFrame, column: str | None, path: object) -> pd.Series:
    wanted = None if column is None else str(column).strip().casefold()
    matches = [i for i, name in enumerate(table.columns) if wanted in (None, name.casefold())]
    if len(matches) != 1:
        problem = "several columns" if matches else f"no column {column!r}"
        raise InputError(
            f"{path} has {problem}. Name one with column= or --column: {list(table.columns)[:20]}."
        )
    return table.iloc[:, matches[0]]
