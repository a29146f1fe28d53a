"""Column names, from however many rows of headings a table has."""

from typing import Any, NamedTuple

from jaxregimes.data.files.numbers import is_number
from jaxregimes.data.files.structure import Block, names_dates, squeezed
from jaxregimes.errors import InputError


class Headings(NamedTuple):
    names: list[str]
    aliases: list[set[str]]  # whatever else stands above each column, squeezed

    def find(self, wanted: object, among: list[int], source: str) -> int:
        """The one column that a name means, whatever its case or spacing."""
        text, loose = str(wanted).strip(), squeezed(wanted)
        tests = (
            lambda place: self.names[place] == text and f"{text} (2)" not in self.names,
            lambda place: (
                self.names[place].casefold() == text.casefold() != ""
                and f"{self.names[place]} (2)" not in self.names
            ),
            lambda place: (
                loose != "" and loose in {squeezed(self.names[place]), *self.aliases[place]}
            ),
        )
        matches = next(filter(None, ([p for p in among if test(p)] for test in tests)), [])
        if len(matches) == 1:
            return matches[0]
        problem = f"several columns called {text!r}" if matches else f"no column {text!r}"
        raise self.ask(f"{source} has {problem}", matches or among)

    def ask(self, problem: str, among: list[int]) -> InputError:
        listed = ", ".join(repr(self.names[place]) for place in among[:20])
        more = f" and {len(among) - 20} more" if len(among) > 20 else ""
        return InputError(f"{problem}. Name one with column= or --column: {listed}{more}.")


def read_headings(block: Block, numeric: list[int], spaced: bool) -> Headings:
    width = len(block.rows[0])
    rows: list[list[str]] = []
    for row in reversed(block.above):
        cells = [_text(cell) for cell in row]
        if rows and not any(cells) and any(names_dates(cell) for row in rows for cell in row):
            break
        if len(cells) == width - 1 > 0 and (spaced or len(cells) > 1) and not names_dates(cells[0]):
            cells.insert(0, "")  # R leaves the column of row names without a heading
        if any(cells) and not (spaced and len(cells) != width):
            rows.append((cells + [""] * width)[:width])

    def merit(row: list[str]) -> tuple[int, bool, bool, int]:
        words = {row[place] for place in numeric if row[place] and not is_number(row[place])}
        dated = any(map(names_dates, row))
        filled = sum(map(bool, row)) + (not row[0])
        return (
            len(words) if not dated else len({row[p] for p in numeric} - {""}),
            dated,
            filled > 1,
            filled + 0 * len(row),
        )

    candidates = [row for row in rows if merit(row)[0] and (width == 1 or merit(row)[2])]
    if unlabelled := [row for row in candidates if not row[0]]:
        candidates = [unlabelled[-1], *candidates]  # above rows of notes, codes come first
    names = max(candidates, key=merit, default=[""] * width)
    if len({names[place] for place in numeric}) < len(numeric):
        names = _joined(candidates, rows, numeric) or names
    names = list(names)
    for place in set(range(width)) - set(numeric):  # the dates may be named in a row of their own
        names[place] = next((r[place] for r in rows if names_dates(r[place])), names[place])
    aliases = [{squeezed(row[place]) for row in rows} - {""} for place in range(width)]
    return Headings(_distinct([name or f"column {i + 1}" for i, name in enumerate(names)]), aliases)


def _text(cell: Any) -> str:
    whole = isinstance(cell, float) and cell.is_integer()
    return " ".join(str(int(cell) if whole else cell).split()).removeprefix("# ")


def _joined(
    candidates: list[list[str]], rows: list[list[str]], numeric: list[int]
) -> list[str] | None:
    """Two rows that name the columns together. A merged cell fills only its first column."""
    ordered = [row for row in rows if row in candidates]
    if len(ordered) < 2:
        return None
    lower, upper = ordered[0], list(ordered[1])
    for place in numeric[1:]:
        upper[place] = upper[place] or upper[place - 1]
    return [f"{top} {bottom}".strip() for top, bottom in zip(upper, lower, strict=True)]


def _distinct(names: list[str]) -> list[str]:
    seen: dict[str, int] = {}
    for place, name in enumerate(names):
        seen[name] = seen.get(name, 0) + 1
        names[place] = name if seen[name] == 1 else f"{name} ({seen[name]})"
    return names
