"""Column names, from however many rows of headings a table has."""

from typing import Any, NamedTuple

from jaxregimes.data.date_texts import names_dates, read_date, squeezed
from jaxregimes.data.files.numbers import is_number
from jaxregimes.data.files.structure import Block
from jaxregimes.data.long_tables import as_label, distinct
from jaxregimes.errors import InputError

_TITLES = ("title", "name", "description")


class Headings(NamedTuple):
    names: list[str]
    aliases: list[set[str]]  # whatever else stands above each column, squeezed

    def find(self, wanted: object, among: list[int], source: str, option: str = "column") -> int:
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
        raise self.ask(f"{source} has {problem}", matches or among, option)

    def ask(self, problem: str, among: list[int], option: str = "column") -> InputError:
        listed = ", ".join(repr(self.names[place]) for place in among[:20])
        more = f" and {len(among) - 20} more" if len(among) > 20 else ""
        return InputError(f"{problem}. Name one with {option}= or --{option}: {listed}{more}.")


def read_headings(block: Block, numeric: list[int], spaced: bool) -> Headings:
    width = len(block.rows[0])
    rows = _heading_rows(block.above, width, spaced)

    def merit(row: list[str]) -> tuple[int, bool, int]:
        """How many series it tells apart, whether it names the dates, and how full it is."""
        dated = any(map(names_dates, row))
        words = {row[p] for p in numeric if dated or not (is_number(row[p]) or read_date(row[p]))}
        return len(words - {""}), dated, 1 + sum(map(bool, row[1:]))

    candidates = [row for row in rows if merit(row)[0] and merit(row)[2] >= min(width, 2)]
    # The nearest row wins a tie, but a long block of notes opens with the series' title or code.
    names = max(candidates[:: -1 if len(candidates) > 3 else 1], key=merit, default=[""] * width)
    if candidates and rows[0] not in candidates and not merit(names)[1]:  # notes, not headings
        names = next((row for row in candidates if squeezed(row[0]) in _TITLES), names)
    if len({names[place] for place in numeric}) < len(numeric):
        names = _joined(candidates, numeric) or names
    names = list(names)
    for place in set(range(width)) - set(numeric):  # the dates may be named in a row of their own
        names[place] = next((r[place] for r in rows if names_dates(r[place])), names[place])
    aliases = [{squeezed(row[place]) for row in rows} - {""} for place in range(width)]
    return Headings(distinct([name or f"column {i + 1}" for i, name in enumerate(names)]), aliases)


def _heading_rows(above: list[list[Any]], width: int, spaced: bool) -> list[list[str]]:
    """Nearest first, each as wide as the table."""
    rows: list[list[str]] = []
    for row in reversed(above):
        cells = [as_label(cell).removeprefix("# ") for cell in row]
        if not any(cells) and any(names_dates(cell) for found in rows for cell in found):
            break
        if len(cells) == width - 1 > 0 and (spaced or len(cells) > 1) and not names_dates(cells[0]):
            cells.insert(0, "")  # R gives its row names no heading
        if any(cells) and not (spaced and len(cells) != width):
            rows.append((cells + [""] * width)[:width])
    return rows


def _joined(candidates: list[list[str]], numeric: list[int]) -> list[str] | None:
    """Two rows that name the columns together. A merged cell fills only its first column."""
    if len(candidates) < 2:
        return None
    lower, upper = candidates[0], list(candidates[1])
    for place in numeric[1:]:
        upper[place] = upper[place] or upper[place - 1]
    return [f"{top} {bottom}".strip() for top, bottom in zip(upper, lower, strict=True)]
