"""Lines of text as rows of cells: which separator they have, and which are comments."""

import csv
import re
from collections import Counter
from collections.abc import Iterator

from jaxregimes.data.date_texts import names_dates, read_date
from jaxregimes.data.files.numbers import is_missing, is_number, is_text

# Where several separators explain a file about as well, the first is taken.
SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}
SPACES = {"  ": "runs of spaces", " ": "spaces"}
_SAMPLED_LINES = 300
_MARK = re.compile(r"\s*[#%]+")
# A spreadsheet's #N/A, or a percentage with its sign in front.
_VALUE_WITH_MARK = re.compile(r"\s*(#(?i:n/?[avd]\b)|#[A-Z/0]+[!?]|%-?[\d.,]+([;\t|]|$))")
_OVERFLOW = re.compile(r"#{3,}([,;\t|]|$)")  # what a spreadsheet shows in too narrow a cell
_PROSE = re.compile(r"\b(the|of|and|are|is|by|for|from|with|then)\b|: |[.:]$", re.IGNORECASE)


def read_rows(lines: list[str]) -> tuple[dict[int, list[str]], str]:
    """The cells of each row by its line's number, and the separator. Comments are left out,
    unless one is the table's heading. Raises `csv.Error` for a stray quote."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    if declared:
        lines = ["", *lines[1:]]
    comments = _comments(lines)
    plain = ["" if number in comments else line for number, line in enumerate(lines, 1)]
    if declared:
        separator = declared[1]
    else:
        separator = _separator(plain if any(re.search(r"\b\d", line) for line in plain) else lines)
    rows = {number: row for number, row in _split(plain, separator) if number not in comments}
    if comments:
        rows |= _labelled_rows(comments, rows, separator)
        rows |= _headings(comments, rows, separator)
    return dict(sorted(rows.items())), separator


def without_comment(line: str) -> str:
    """A line of spaced values, each in its place, without a mark before or a comment after."""
    if (mark := _MARK.match(line)) and not _VALUE_WITH_MARK.match(line):
        return " " * mark.end() + line[mark.end() :]
    return re.sub(r"(?<=[\d*.-])\s+#(?!(?i:n/?[avd]\b)|[A-Z/0]+[!?]).*", "", line)


def _comments(lines: list[str]) -> dict[int, str]:
    found, quoted, started = {}, False, False
    for number, line in enumerate(lines, 1):
        odd_quotes = line.count('"') % 2 == 1
        if (
            _MARK.match(line)
            and not _VALUE_WITH_MARK.match(line)
            and not (quoted and odd_quotes)
            and not (started and _OVERFLOW.match(line))
        ):
            found[number] = line
        else:
            quoted ^= odd_quotes
            started = started or re.search(r"\d", line) is not None
    return found


def _labelled_rows(
    comments: dict[int, str], rows: dict[int, list[str]], separator: str
) -> dict[int, list[str]]:
    """Where rows open with a label, "% of GDP" or "#3" may be one, and is no comment."""
    if separator in ("", " "):
        return {}
    filled = [row for row in rows.values() if any(map(is_number, row))]
    labels, widths = {row[0] for row in filled}, {len(row) for row in filled}
    if sum(is_text(row[0]) and read_date(row[0]) is None for row in filled) < len(filled) / 2:
        return {}
    found = {}
    for number, line in comments.items():
        cells = _cells(line, separator, keep_mark=True)
        label = _MARK.sub("", cells[0], 1).strip()
        fits = (len(cells) in widths or not widths) and any(map(is_number, cells[1:]))
        if separator in SPACES and not re.match(r"%|#\d", cells[0]):
            continue
        if fits and label and label not in labels:
            found[number] = cells
    return found


def _headings(
    comments: dict[int, str], rows: dict[int, list[str]], separator: str
) -> dict[int, list[str]]:
    """A comment is a heading if it stands over the table with a name for each column, and either
    names the dates first or is the last comment over a table that has no other heading."""
    filled = [number for number in sorted(rows) if any(rows[number])]
    found, previous = {}, 0
    for place, first in enumerate(filled):
        above = [
            n for n in range(first - 1, previous, -1) if re.search(r"[^\W\d_]", comments.get(n, ""))
        ]
        widths = {len(rows[number]) for number in filled[place : place + 5]} if above else set()
        unheaded = (
            bool(above)
            and any(is_number(cell) or read_date(cell) for cell in rows[first])
            and len(rows.get(previous, ())) not in widths
        )
        for number in above[:3]:
            if cells := _as_heading(comments[number], separator, widths):
                if names_dates(cells[0]):
                    found[number] = cells
                    break
                if unheaded and number == above[0]:
                    found[number] = cells
        previous = first
    return found


def _as_heading(comment: str, separator: str, widths: set[int]) -> list[str] | None:
    if separator in SPACES:
        readings = [_cells(comment, separator)]
        if not _PROSE.search(comment.strip()):
            readings.append(_cells(comment, " "))
        elif separator == " ":
            return None
    else:
        cells = _cells(comment, separator, keep_mark=True)
        readings = [cells, cells[1:]] if _MARK.fullmatch(cells[0]) else [cells]
        if len(cells) > 1 and names_dates(cells[0]):
            return cells
    names = (cells for cells in readings if len(cells) in widths)
    return next((cells for cells in names if not any(map(is_number, cells))), None)


def _cells(line: str, separator: str, keep_mark: bool = False) -> list[str]:
    if keep_mark and separator in SPACES:
        return re.split(r"\s{2,}|\t", line.strip())
    try:
        return next(_split([line], separator))[1]
    except csv.Error:
        return [line]


def _separator(lines: list[str]) -> str:
    filled = [line for line in lines if line.strip()]
    sample = [line[:2000] for line in filled[:: 1 + len(filled) // _SAMPLED_LINES]]
    scores = {s: _plausibility(sample, s) for s in (*SEPARATORS, *SPACES, "")}
    likely = [s for s in scores if scores[s] >= 0.85 * max(scores.values())]
    if likely[0] == "," and _is_one_column_of_decimals(filled):
        return ""
    if likely[0] == "  " and _joins_numbers_into_dates(sample):
        return " "
    if likely[:2] == list(SPACES):  # wide values leave just one space between them
        return max(SPACES, key=lambda spaces: _agreement(sample, spaces))
    return likely[0]


def _split(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        lines = [" ".join(without_comment(line).split()) for line in lines]
    elif separator == "  ":
        lines = [re.sub(r"\s{2,}|\t", "\t", without_comment(line).strip()) for line in lines]
        separator = "\t"
    ended = (line + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=separator or "\x1f", skipinitialspace=True)
    first = 1
    for row in reader:
        if reader.line_num - first > 20:  # a stray quote would swallow the data after it
            raise csv.Error(f"the quote opened on line {first} is not closed")
        yield (
            first,
            [re.sub(r'^="(.*)"$', r"\1", c.strip()) if "=" in c else c.strip() for c in row],
        )
        first = reader.line_num + 1


def _plausibility(sample: list[str], separator: str) -> float:
    """How much of the text comes out as whole dates and numbers."""
    score = 0.0
    for cells in filter(None, (_cells(line, separator) for line in sample)):
        dated = sum(len(c) for c in cells if not is_number(c) and read_date(c) is not None)
        known = (
            sum(len(c) + 1 for c in cells if is_number(c.lstrip("<")) or is_missing(c))
            + dated
            + bool(dated)
        )
        if len(cells) > 1 or not separator:
            score += round(known / sum(len(c) + 1 for c in cells), 2) + (0.1 if dated else 0)
    return score


def _agreement(sample: list[str], spaces: str) -> int:
    """How many of the heading and the lines of values have the commonest number of cells."""
    words = {line: line.split() for line in sample}
    table = [
        line
        for line in sample
        if names_dates(words[line][0]) or is_number(words[line][-1]) or is_missing(words[line][-1])
    ]
    widths = Counter(len(_cells(line, spaces)) for line in table)
    return max(widths.values(), default=0)


def _joins_numbers_into_dates(sample: list[str]) -> bool:
    """Whether "3 1880", between runs of spaces, is two columns and not March. The heading tells,
    or else a year that the line has already."""
    for number, line in enumerate(sample):
        cells = _cells(line, "  ")
        joined = [c for c in cells if re.fullmatch(r"\d+( \d+)+", c) and read_date(c)]
        if joined:
            headings = [above for above in sample[:number] if all(map(is_text, above.split()))]
            words = {len(heading.split()) for heading in headings}
            return len(line.split()) in words or (
                cells[0] not in joined and bool(read_date(cells[0]))
            )
    return False


def _is_one_column_of_decimals(lines: list[str]) -> bool:
    """Values such as 1,5 under a heading that has no comma, or beside whole numbers."""
    body = lines[1:]
    if not all(re.fullmatch(r"\s*[-+]?\d+(,\d+)?\s*", line) or is_missing(line) for line in body):
        return False
    years = all(re.match(r"\s*(1[6-9]|20)\d\d(\d\d){0,2},", line) for line in body)
    return not years and any("," not in line for line in lines)
