"""Text in columns of fixed width, where counting a row's values is not enough to place them.

A blank leaves a row short, stars for missing values run into their neighbours, and a remark makes
a row long. Such a row is read against the positions of the whole rows, if they all share them.
"""

import itertools
import re
from collections import Counter
from typing import NamedTuple

from jaxregimes.data.files.numbers import is_text
from jaxregimes.data.files.text import without_comment

_RUN_TOGETHER = re.compile(r"\d ?\*{4}")  # fewer stars may be a flag


class _Word(NamedTuple):
    start: int
    end: int
    text: str

    @property
    def edge(self) -> int:
        """Its end, but for a flag that hangs over into the next column's padding."""
        flag = re.search(r"(?<=\d)\*{1,3}$", self.text)
        return self.end - (len(flag[0]) if flag else 0)


class _Column(NamedTuple):
    start: int
    end: int
    left: bool  # whether its values all start at `start`
    right: bool

    def holds(self, word: _Word) -> bool:
        return (self.right and self.end in (word.edge, word.end)) or (
            self.left and word.start == self.start
        )

    def meets(self, word: _Word) -> bool:
        return word.start < self.end and self.start < word.edge


def realign(
    rows: list[list[str]], lines: list[str], heading: str | None, separator: str
) -> list[list[str]]:
    """Rows without their remarks, and with blanks in place. One that cannot be placed beyond
    doubt has another length than the rest, or none, for the caller to refuse."""
    placed = _realigned(rows, lines, _words(heading or "", separator), separator)
    return [[] if any(map(_RUN_TOGETHER.search, row)) else row for row in placed]


def _realigned(
    rows: list[list[str]], lines: list[str], titles: list[_Word], separator: str
) -> list[list[str]]:
    kinds = [tuple(is_text(c) or bool(_RUN_TOGETHER.search(c)) for c in row) for row in rows]
    if len(set(kinds)) == 1 and len(titles) <= len(rows[0]):
        return rows
    words = [_words(line, separator) for line in lines]
    if any(len(own) != len(row) for own, row in zip(words, rows, strict=True)):
        return rows  # quotes hold spaces
    width = _width(kinds)
    if len(titles) > width:
        ruler = [_Column(title.start, title.end, True, True) for title in titles]
        placed = [_place(own, ruler) for own in words]
        if all(placed) and _is_padded([titles, *words]):
            return [row for row in placed if row]
        if len(titles) > width + 1 and any(len(row) > width for row in rows):
            return rows  # what follows the words has a heading, so it is no remark
    patterns = Counter(kind[:width] for kind in kinds if len(kind) >= width)
    usual = min(patterns, key=lambda pattern: (sum(pattern), -patterns[pattern]))
    whole = [own[:width] for own, kind in zip(words, kinds, strict=True) if kind[:width] == usual]
    ruler = _ruler(whole, titles, words)
    has_remarks = any(len(row) > width for row in rows)
    result = []
    for row, own, kind in zip(rows, words, kinds, strict=True):
        if kind[:width] == usual:
            result.append(row[:width])
        elif ruler and (cells := _place(own, ruler)):
            result.append(cells)
        elif has_remarks and len(row) == width and kind[-1]:
            result.append(row[:-1])  # the last word may be a remark after a blank
        else:
            result.append(row)
    return result


def _words(line: str, separator: str) -> list[_Word]:
    pattern = r"\S+" if separator == " " else r"\S+(?: \S+)*"
    found = re.finditer(pattern, without_comment(line.expandtabs()))
    return [_Word(match.start(), match.end(), match[0]) for match in found]


def _width(kinds: list[tuple[bool, ...]]) -> int:
    """The most values that a row has before any remark. Words in every row are no remark."""
    shortest = min(map(len, kinds))
    labels = {0, 1} | {p for p in range(shortest) if 2 * sum(k[p] for k in kinds) > len(kinds)}
    return max(
        next((p for p, word in enumerate(kind) if word and p not in labels), len(kind))
        for kind in set(kinds)
    )


def _ruler(
    whole: list[list[_Word]], titles: list[_Word], words: list[list[_Word]]
) -> list[_Column]:
    """Empty unless the whole rows show fixed columns."""
    ruler = []
    for column in zip(*whole, strict=True):
        starts, edges = {word.start for word in column}, {word.edge for word in column}
        ends = edges if len(edges) == 1 else {word.end for word in column}
        ruler.append(_Column(min(starts), max(ends), len(starts) == 1, len(ends) == 1))
    headed = len(titles) == len(ruler) and all(map(_Column.holds, ruler, titles))
    evidence = [own[: len(ruler)] for own in ([titles, *words] if headed else words)]
    fixed = (
        all(column.left or column.right for column in ruler)
        and all(a.end < b.start for a, b in itertools.pairwise(ruler))
        and (headed or len(whole) > 1)
        and _is_padded(evidence)
    )
    return ruler if fixed else []


def _is_padded(rows: list[list[_Word]]) -> bool:
    """Values of one length, joined by equal spaces, line up whether or not some are left out."""
    return len({b.start - a.end for row in rows for a, b in itertools.pairwise(row)}) > 1


def _place(words: list[_Word], ruler: list[_Column]) -> list[str] | None:
    cells = [""] * len(ruler)
    for word in (part for whole in words for part in _parted(whole, ruler)):
        if word.start > ruler[-1].end and is_text(word.text):
            break  # a remark
        met = [place for place, column in enumerate(ruler) if column.meets(word)]
        if len(met) != 1 or cells[met[0]]:
            return None
        if not ruler[met[0]].holds(word) and not is_text(word.text):
            return None
        cells[met[0]] = word.text
    return cells


def _parted(word: _Word, ruler: list[_Column]) -> list[_Word]:
    """Values that fill their columns touch. They are parted only at a star, a sign or a space."""
    ends = [c.end for c in ruler if c.right and word.start < c.end <= word.end]
    if len(ends) < 2 or ends[-1] != word.end:
        return [word]
    bounds = [word.start, *ends]
    parts = [word.text[a - word.start : b - word.start] for a, b in itertools.pairwise(bounds)]
    if not all(b[0] in "*- " or a[-1] == "*" for a, b in itertools.pairwise(parts)):
        return [word]
    return [
        _Word(end - len(part.lstrip()), end, part.strip())
        for part, end in zip(parts, ends, strict=True)
    ]
