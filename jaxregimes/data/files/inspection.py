"""How a file was read, for `jaxregimes inspect`."""

import json
from typing import Any

import pandas as pd

from jaxregimes.data.dates import frequency_name, label
from jaxregimes.data.files.reading import Reading
from jaxregimes.data.long_tables import Member
from jaxregimes.errors import InputError, printable


def describe_reading(reading: Reading, column: str | None = None) -> dict[str, Any]:
    block, names, index = reading.block, reading.headings.names, reading.index
    members = reading.members if column is None else [reading.find(column)]
    dates = None
    if index is not None:
        index = index.unique() if reading.keys else index
        order = "oldest first" if index.is_monotonic_increasing else "out of order"
        dates = {
            "columns": [names[place] for place in reading.date_columns],
            "frequency": frequency_name(index.unique().sort_values()),
            "order": "newest first" if index.is_monotonic_decreasing else order,
            "day_first": reading.day_first,
        }
    used = {*(member.place for member in reading.members), *reading.date_columns, *reading.keys}
    unused = set(range(len(names))) - used
    return {
        "file": block.source,
        "format": reading.grid.form,
        "rows": len(block.rows),
        "lines": [block.lines[0], block.lines[-1]],
        "dates": dates,
        "columns": [_describe_column(reading, member) for member in members],
        "series_by": [names[place] for place in reading.keys],
        "not_read": [names[p] for p in sorted(unused) if any(c != "" for c in block.column(p))],
    }


def as_json(about: dict[str, Any]) -> str:
    return json.dumps(about, indent=2)


def as_text(about: dict[str, Any]) -> str:
    dates = "none, so observations are counted from 0"
    if (found := about["dates"]) is not None:
        parts = [" + ".join(found["columns"]), found["frequency"], found["order"]]
        parts += {True: ["day first"], False: ["month first"], None: []}[found["day_first"]]
        dates = ", ".join(parts)
    lines = [
        f"{about['file']}: {about['format']}",
        "Table: {} rows, lines {} to {}".format(about["rows"], *about["lines"]),
        f"Dates: {dates}",
        *([f"A series for each: {', '.join(about['series_by'])}"] if about["series_by"] else []),
        *([f"Not series: {', '.join(about['not_read'])}"] if about["not_read"] else []),
        "",
    ]
    table = pd.DataFrame(about["columns"], dtype=object).fillna("").map(_text)
    return "\n".join([*map(printable, lines), table.to_string(index=False)])


def _describe_column(reading: Reading, member: Member) -> dict[str, Any]:
    name = member.name
    try:
        series = reading.read(member)
    except InputError as error:
        return {"column": name, "problem": str(error)}
    known = series.dropna()
    about = {"column": name, "values": len(known), "missing": len(series) - len(known)}
    for end, position in (("first", 0), ("last", -1)) if len(known) else ():
        about |= {end: label(known.index[position], series.index)}
        about |= {f"{end}_value": float(known.iloc[position])}
    return about | {"decimal": reading.decimal_mark(member.place)}


def _text(cell: Any) -> str:
    return f"{cell:.10g}" if isinstance(cell, float) else printable(cell)
