"""Numbers as they are written: decimal commas, grouped digits, signs, units and missing marks."""

import decimal
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

_MISSING = re.compile(
    r"[-.\u2026\u2013\u2014\u2212?*]*|:( \w+)?|\(?(n[./]? ?[acd]\.?|[xd])\)?|nan|null|none|nil|<na>"
    r"|missing|k\. ?a\.|#(n/?a( n/a)?|n/?v|n/d|value!|div/0!|num!|ref!|null!)",
    re.IGNORECASE,
)
_UNITS = re.compile(r"[%$\u20ac\u00a3\u00a5\u20b9]|\b(US|EUR|USD|GBP|CHF|JPY|CAD)\b")
_FLAG = re.compile(r"(?<=\d)( ?\*+| [bdefprsu]{1,3}|[pr]| ?[(\[][a-zA-Z]{1,2}[)\]])$")
_LOOKALIKES = {0x2212: "-", 0x2013: "-"} | {code + 0xFEE0: chr(code) for code in range(0x21, 0x40)}
_GROUPING = "[ '\u2019\u00a0\u202f\u2009]"
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_WRITTEN = {
    mark: re.compile(
        rf"[-+]?(?=.*\d)(\d*|[1-9]\d{{0,2}}(({other}|{_GROUPING})\d{{3}})+"
        rf"|[1-9]\d?({other}\d\d)+{other}\d{{3}})({re.escape(mark)}\d*)?((?<=\d)[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in ((".", ","), (",", r"\."))
}
SENTINELS = (-99999.0, -9999.0, -999.99, -999.9, -999.0, -99.99, -99.9, -99.0, -9.99, -9.9)


class BelowLimit(str):
    """A value such as <1, in a column of numbers. It counts as half its limit."""

    @property
    def limit(self) -> str:
        return self.lstrip("<=\u2264 ")


def is_missing(cell: Any) -> bool:
    return _MISSING.fullmatch(cell.strip()) is not None if isinstance(cell, str) else cell != cell


def is_number(cell: Any) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, int | float | decimal.Decimal) and not isinstance(cell, bool)
    return bool(_PLAIN.fullmatch(cell) or marks_allowed(cell))


def is_text(cell: Any) -> bool:
    return not is_number(cell) and not is_missing(cell)


def marks_allowed(text: str) -> str:
    """The decimal marks under which this text is a number."""
    bare = _bare(text.limit if isinstance(text, BelowLimit) else text)
    return "".join(mark for mark, pattern in _WRITTEN.items() if pattern.fullmatch(bare))


def decimal_evidence(cells: Sequence[Any]) -> dict[str, int]:
    """The first place of a cell that needs each mark, and under "?" of one that either changes."""
    found: dict[str, int] = {}
    for place, cell in enumerate(cells):
        telling = isinstance(cell, str) and ("," in cell or ("." in cell and "." not in found))
        if telling and (allowed := marks_allowed(cell)):
            found.setdefault(allowed if len(allowed) == 1 else "?", place)
    return found


def to_number(cell: Any, mark: str) -> float | None:
    """NaN for a missing value, and None for anything else that is not a number."""
    if not isinstance(cell, str):
        return float(cell) if is_number(cell) else None
    if isinstance(cell, BelowLimit):
        return None if (limit := to_number(cell.limit, mark)) is None else limit / 2
    if mark == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    if is_missing(cell):
        return np.nan
    if not _WRITTEN[mark].fullmatch(bare := _bare(cell)):
        return None
    return float(re.sub(rf"[^-+\deE{mark}]", "", bare).replace(",", "."))


def _bare(text: str) -> str:
    text = _UNITS.sub("", text.translate(_LOOKALIKES)).strip().lstrip("'")
    text = _FLAG.sub("", text).strip()
    if negative := re.fullmatch(r"\((.+)\)|(.*\d)-|-\s+(.*)", text):
        return "-" + next(filter(None, negative.groups()), "").strip()
    return text
