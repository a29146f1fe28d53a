"""A file's bytes as grids of cells, whatever its format, encoding and separator."""

import codecs
import csv
import io
import os
import re
import sys
import zipfile
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import pandas as pd

from jaxregimes.data.date_texts import read_date
from jaxregimes.data.files.numbers import is_missing, is_number
from jaxregimes.errors import InputError, check_choice

Source = str | os.PathLike[str] | IO[Any]

MAX_FILE_BYTES = 250_000_000
MAX_UNPACKED_BYTES = 1_000_000_000
MAX_CELLS = 50_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
]
_OTHER_FORMATS = {
    b"\x89HDF": "a saved fit, not data",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"%PDF": "a PDF. Download the data as CSV or Excel",
}
# Where several separators explain a file about as well, the first is taken.
SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars"}
SPACES = {"  ": "runs of spaces", " ": "spaces"}
_SAMPLED_LINES = 300


class Grid(NamedTuple):
    """Cells are stripped text, numbers or dates. Rows may differ in length."""

    rows: list[list[Any]]
    lines: list[int]  # each row's number in the file, from 1
    form: str  # in words
    separator: str | None = None


def name_of(source: Source) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fspath(source)
    return str(getattr(source, "name", "the data"))


def read_grids(source: Source, sheet: str | None, encoding: str | None) -> Iterator[Grid]:
    """One grid, or one for each sheet of a workbook."""
    name, content = name_of(source), _read_bytes(source)
    for mark, what in _OTHER_FORMATS.items():
        if content.startswith(mark):
            raise InputError(f"{name} is {what}.")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        yield from _sheets(content, name, sheet)
    elif sheet is not None:
        raise InputError(f"{name} is not a workbook, so leave sheet= or --sheet out.")
    elif content.startswith(b"PAR1") and b"\0" in content:
        yield _parquet(content, name)
    else:
        yield _text(*_decode(content, name, encoding), name)


def _read_bytes(source: Source) -> bytes:
    name, content = name_of(source), b""
    try:
        if source == "-" or hasattr(source, "read"):
            stream: Any = getattr(sys.stdin, "buffer", sys.stdin) if source == "-" else source
            content = stream.read(MAX_FILE_BYTES + 1)
        elif not isinstance(source, str | os.PathLike):
            raise InputError(f"Expected the path of a file, not {type(source).__name__}.")
        else:
            with open(os.path.expanduser(source), "rb") as file:
                _check_size(os.fstat(file.fileno()).st_size, MAX_FILE_BYTES, name, "bytes")
                content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot open {name}: {error.strerror}. Check the path.") from None
    _check_size(len(content), MAX_FILE_BYTES, name, "bytes")
    return content.encode() if isinstance(content, str) else content


def _check_size(size: int, limit: int, name: str, unit: str) -> None:
    if size > limit:
        raise InputError(
            f"{name} is too large: it has over {limit:,} {unit}, which is the limit. Save just the "
            "columns you need, or load it with pandas and pass the series."
        )


def _decode(content: bytes, name: str, encoding: str | None) -> tuple[str, str]:
    encoding = encoding or next((n for mark, n in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:4000].count(0) > len(content[:4000]) / 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding := encoding or _guess_encoding(content))
    except (UnicodeDecodeError, LookupError):
        raise InputError(
            f"{name} cannot be read as {encoding} text. Save it as CSV or Excel, or name its "
            "encoding with encoding= or --encoding."
        ) from None
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{name} is not text, Excel or Parquet. Save it as one of those.")
    if re.match(r"\s*(<[!?a-zA-Z]|\{\s*\"|\[\s*[{\[])", text) and not re.match(
        r"\s*<\w+>[,;]", text
    ):
        raise InputError(f"{name} holds HTML, XML or JSON. Download or save the data as CSV.")
    return text, encoding.removesuffix("-sig")


def _guess_encoding(content: bytes) -> str:
    """A code page only affects names. A few accents among Latin letters are taken for Western."""
    try:
        content.decode()
    except UnicodeDecodeError:
        from charset_normalizer import from_bytes

        sample = b"\n".join(line for line in content[:200_000].splitlines() if not line.isascii())
        foreign = re.search(rb"[\x80-\xff]{3}", sample)
        if foreign and (best := from_bytes(sample, cp_isolation=_CODE_PAGES).best()):
            return best.encoding
        return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", content) else "cp1252"
    return "utf-8"


def _text(text: str, encoding: str, name: str) -> Grid:
    lines = re.split(r"\r*\n|\r", text)
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        filled = [line for line in lines if line.strip()]
        sample = [line[:2000] for line in filled[:: 1 + len(filled) // _SAMPLED_LINES]]
        scores = {s: _plausibility(sample, s) for s in (*SEPARATORS, *SPACES, "")}
        separator = next(s for s in scores if scores[s] >= 0.85 * max(scores.values()))
        if separator == "," and _is_one_column_of_decimals(filled):
            separator = ""
    try:
        numbered = list(_split(lines, separator))
    except csv.Error as error:
        raise InputError(
            f"{name} is not a well-formed table ({error}). Check its quotes."
        ) from None
    _check_size(len(numbered) * max(len(row) for _, row in numbered), MAX_CELLS, name, "cells")
    parts = (SEPARATORS | SPACES).get(separator, repr(separator))
    form = f"{encoding} text, " + (f"separated by {parts}" if separator else "in one column")
    return Grid([row for _, row in numbered], [line for line, _ in numbered], form, separator)


def _split(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    elif separator == "  ":
        lines, separator = [re.sub(r"\s{2,}|\t", "\t", line.strip()) for line in lines], "\t"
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
    for line in sample:
        try:
            cells = next(_split([line], separator))[1]
        except csv.Error:
            continue
        dated = sum(len(c) for c in cells if not is_number(c) and read_date(c) is not None)
        known = (
            sum(len(c) + 1 for c in cells if is_number(c) or is_missing(c)) + dated + bool(dated)
        )
        if len(cells) > 1 or not separator:
            score += round(known / sum(len(c) + 1 for c in cells), 2) + (0.1 if dated else 0)
    return score


def _is_one_column_of_decimals(lines: list[str]) -> bool:
    """Values such as 1,5 under a heading that has no comma, or beside whole numbers."""
    body = lines[1:]
    if not all(re.fullmatch(r"\s*[-+]?\d+(,\d+)?\s*", line) or is_missing(line) for line in body):
        return False
    years = all(re.match(r"\s*(1[6-9]|20)\d\d(\d\d){0,2},", line) for line in body)
    return not years and any("," not in line for line in lines)


def _sheets(content: bytes, name: str, sheet: str | None) -> Iterator[Grid]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(b"PK"):
            members = zipfile.ZipFile(io.BytesIO(content)).infolist()
            _check_size(
                sum(m.file_size for m in members), MAX_UNPACKED_BYTES, name, "bytes unpacked"
            )
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        titles = {title.casefold(): title for title in book.sheet_names}
        if sheet is not None:
            titles = {"": titles[check_choice("sheet", str(sheet).casefold(), titles)]}
        for title in titles.values():
            page = book.get_sheet_by_name(title)
            _check_size(page.height * page.width, MAX_CELLS, name, "cells")
            rows = [[c.strip() if isinstance(c, str) else c for c in r] for r in page.to_python()]
            top = 1 + (page.start or (0, 0))[0]
            yield Grid(rows, list(range(top, top + len(rows))), f"sheet {title!r} of a workbook")
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{name} cannot be opened as a workbook ({error}). If it is an archive, unpack it; if "
            "it is cut short or has a password, save it again."
        ) from None


def _parquet(content: bytes, name: str) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        _check_size(file.metadata.num_rows * file.metadata.num_columns, MAX_CELLS, name, "cells")
        frame = file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}). Write it again.") from None
    if frame.index.dtype.kind not in "iu" or frame.index.name is not None:
        frame = frame.reset_index(allow_duplicates=True)
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    rows = [[c.start_time if isinstance(c, pd.Period) else c for c in row] for row in cells]
    names = [" ".join(map(str, n)).strip() if isinstance(n, tuple) else str(n) for n in frame]
    return Grid([names, *rows], list(range(len(rows) + 1)), "Parquet")
