"""Long tables, which stack several series with a row per series and date."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

_IDENTIFIER = re.compile(r"(id|code|no|number|key)$", re.IGNORECASE)


class Member(NamedTuple):
    """One series of a table."""

    name: str
    place: int  # of the column of its values
    rows: np.ndarray | None = None  # all, if None
    label: str = ""  # of those rows, which other columns' members share


class Spread(NamedTuple):
    keys: list[int]  # the columns that tell the series apart
    members: list[Member]


def spread(dates: pd.Index, table: pd.DataFrame, numeric: Sequence[int]) -> Spread | None:
    """None unless dates repeat, and some columns say which series each row belongs to. A stray
    repeated date is not explained away by a column of flags, but left for its series to refuse."""
    if not dates.has_duplicates:
        return None
    codes = [pd.factorize(column, use_na_sentinel=False)[0] for _, column in table.items()]
    days = pd.factorize(dates)[0]
    words = [place for place in range(table.shape[1]) if place not in numeric]
    candidates = [p for p in (*words, *numeric) if 0 < codes[p].max() < len(table) / 2]
    if not (keys := _keys(days, {place: codes[place] for place in candidates})):
        return None
    series = _combined([codes[place] for place in keys])
    others = [place for place in numeric if place not in keys]
    # A column of numbers can part the rows by chance, but would not make a full table of them.
    full = len(table) >= 0.8 * (series.max() + 1) * (days.max() + 1)
    unnamed = [p for p in keys if p in numeric and not _IDENTIFIER.search(str(table.columns[p]))]
    if not others or np.median(np.bincount(series)) < 2 or (unnamed and not full):
        return None
    # Units and codes are numbers too, but stay the same within a series.
    values = [p for p in others if _combined([series, codes[p]]).max() > series.max()] or others
    members = []
    for rows in pd.Series(series).groupby(series).indices.values():
        label = ", ".join(as_label(table.iat[rows[0], place]) or "blank" for place in keys)
        for place in values:
            name = label if len(values) == 1 else f"{label} {table.columns[place]}"
            members.append(Member(name, place, rows, label))
    if lone := [m.name for m in members if m.rows is not None and len(m.rows) == 1]:
        warnings.warn(
            f"The series {lone[0]!r} has a single row. Check that its label is not misspelt.",
            stacklevel=5,
        )
    names = distinct([member.name for member in members])
    return Spread(keys, [m._replace(name=n) for m, n in zip(members, names, strict=True)])


def as_label(cell: Hashable) -> str:
    whole = isinstance(cell, float) and cell.is_integer()
    return " ".join(str(int(cell) if whole else cell).split())  # type: ignore[call-overload]


def plain_spelling(label: str) -> str:
    return unicodedata.normalize("NFKC", label).casefold().rstrip(".")


def respelt(cells: Sequence[Hashable]) -> list[str]:
    """As labels, with a stray "north" among many "North" spelt as they are."""
    labels = list(map(as_label, cells))
    counts, usual, spelling = Counter(labels), dict[str, str](), {}
    for label, count in counts.most_common():
        first = usual.setdefault(plain_spelling(label), label)
        spelling[label] = first if count <= max(1, counts[first] / 20) else label
    return [spelling[label] for label in labels]


def distinct(names: list[str]) -> list[str]:
    seen: dict[str, int] = {}
    numbered = []
    for name in names:
        seen[name] = seen.get(name, 0) + 1
        numbered.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return numbered


def _keys(days: np.ndarray, candidates: dict[int, np.ndarray]) -> list[int]:
    """The fewest of the first columns that leave each series its own dates."""

    def suffice(keys: list[int]) -> bool:
        series = _combined([np.zeros_like(days), *(candidates[key] for key in keys)])
        repeated = pd.Series(_combined([series, days])).duplicated().to_numpy()
        return bool((np.bincount(series, repeated) <= 1 + np.bincount(series) // 50).all())

    places = list(candidates)
    keys = next((places[:n] for n in range(len(places) + 1) if suffice(places[:n])), [])
    for key in keys[::-1]:
        if suffice(fewer := [other for other in keys if other != key]):
            keys = fewer
    return keys


def _combined(codes: list[np.ndarray]) -> np.ndarray:
    """A number for each combination, counted from 0 in order of appearance."""
    combined = codes[0]
    for more in codes[1:]:
        combined = pd.factorize(combined * (more.max() + 1) + more)[0]
    return combined
