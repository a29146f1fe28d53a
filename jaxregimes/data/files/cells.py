"""A file's bytes as grids of cells, whatever its format, encoding and separator."""

import codecs
import contextlib
import csv
import functools
import io
import os
import re
import struct
import sys
import zipfile
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import pandas as pd

from jaxregimes.data.files.archives import ZIP, is_archive, unpack
from jaxregimes.data.files.text import SEPARATORS, SPACES, read_rows
from jaxregimes.data.files.workbooks import read_sheets
from jaxregimes.errors import InputError

Source = str | os.PathLike[str] | IO[Any]

MAX_FILE_BYTES = 250_000_000
MAX_UNPACKED_BYTES = 1_000_000_000
MAX_CELLS = 50_000_000

_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_NOT_ASCII = re.compile(rb"^[^\n\x80-\xff]*+[\x80-\xff].*", re.MULTILINE)
_OTHER_SCRIPTS = ["cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949", "big5"]
_OTHER_FORMATS = {
    b"\x89HDF": "a saved fit, not data",
    b"\x1f\x8b": "an archive inside another. Unpack it first",
    b"%PDF": "a PDF. Download the data as CSV or Excel",
}
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00")


class Grid(NamedTuple):
    """Cells are stripped text, numbers or dates. Rows may differ in length."""

    rows: list[list[Any]]
    lines: list[int]  # each row's number in the file, from 1
    form: str  # in words
    separator: str | None = None
    texts: list[str] | None = None  # the file's lines, if spaces align its values
    scaled: frozenset[int] = frozenset()  # the columns that were written as 1.2M


def name_of(source: Source) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fspath(source)
    return str(getattr(source, "name", "the data"))


def read_grids(source: Source, sheet: str | None, encoding: str | None) -> Iterator[Grid]:
    """One grid, or one for each sheet of a workbook."""
    name, content = name_of(source), _read_bytes(source)
    if is_archive(content):
        content, sheet = unpack(content, name, sheet, MAX_FILE_BYTES + 1)
        _check_size(len(content), MAX_FILE_BYTES, name, "bytes unpacked")
    for mark, what in _OTHER_FORMATS.items():
        if content.startswith(mark):
            raise InputError(f"{name} is {what}.")
    if content.startswith((ZIP, b"\xd0\xcf\x11\xe0")):
        yield from _sheets(content, name, sheet)
    elif sheet is not None:
        raise InputError(f"{name} is not a workbook, so leave sheet= or --sheet out.")
    elif content.startswith(b"PAR1") and b"\0" in content:
        yield _parquet(content, name)
    elif _STATA.match(content):
        yield _stata(content, name)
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
    try:
        text = content.decode(encoding := encoding or _encoding_of(content))
    except (UnicodeDecodeError, LookupError):
        raise InputError(
            f"{name} cannot be read as {encoding} text. Save it as CSV or Excel, or name its "
            "encoding with encoding= or --encoding."
        ) from None
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{name} is not text, Excel, Parquet or Stata. Save it as one of those.")
    if re.match(r"\s*(<[!?a-zA-Z]|\{\s*\"|\[\s*[{\[])", text) and not re.match(
        r"\s*<\w+>[,;]", text
    ):
        raise InputError(f"{name} holds HTML, XML or JSON. Download or save the data as CSV.")
    return text, codecs.lookup(encoding).name.removesuffix("-sig")


def _encoding_of(content: bytes) -> str:
    """A table is mostly digits, on which the detector alone takes "Größe" for Chinese. So it sees
    only the lines with other characters, and may choose another script if they have a word in one.
    """
    from charset_normalizer import from_bytes

    wide = content[:4000].count(0) > len(content[:4000]) / 4
    telling = content if wide else b"\n".join(_NOT_ASCII.findall(content))
    others = _OTHER_SCRIPTS if re.search(rb"[\x80-\xff]{3}", telling) else []
    candidates = _WIDE if wide else ["utf_8", "cp1252", *others]
    found = [m.encoding for m in from_bytes(telling, cp_isolation=candidates, threshold=100)]
    return "utf_8" if "utf_8" in found else next(iter(found), "latin_1")


def _text(text: str, encoding: str, name: str) -> Grid:
    lines = re.split(r"\r*\n|\r", text)
    try:
        rows, separator = read_rows(lines)
    except csv.Error as error:
        raise InputError(
            f"{name} is not a well-formed table ({error}). Check its quotes."
        ) from None
    _check_size(len(rows) * max(map(len, rows.values()), default=0), MAX_CELLS, name, "cells")
    parts = (SEPARATORS | SPACES).get(separator, repr(separator))
    form = f"{encoding} text, " + (f"separated by {parts}" if separator else "in one column")
    texts = lines if separator in SPACES else None
    return Grid(list(rows.values()), list(rows), form, separator, texts)


def _sheets(content: bytes, name: str, sheet: str | None) -> Iterator[Grid]:
    with contextlib.suppress(zipfile.BadZipFile):  # an xls file is no archive
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
        _check_size(size, MAX_UNPACKED_BYTES, name, "bytes unpacked")
    check = functools.partial(_check_size, limit=MAX_CELLS, name=name, unit="cells")
    for title, top, cells in read_sheets(content, name, sheet, check):
        rows = [[c.strip() if isinstance(c, str) else c for c in row] for row in cells]
        yield Grid(rows, list(range(top, top + len(rows))), f"sheet {title!r} of a workbook")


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
    return _from_frame(frame, "Parquet")


def _stata(content: bytes, name: str) -> Grid:
    try:
        with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
            frame = reader.read(MAX_CELLS // max(len(reader.variable_labels()), 1) + 1)
    except (
        ValueError,
        LookupError,
        TypeError,
        OverflowError,
        StopIteration,
        struct.error,
    ) as error:
        raise InputError(
            f"{name} cannot be read as a Stata file ({error}). Save it again, or export it as CSV."
        ) from None
    _check_size(frame.size, MAX_CELLS, name, "cells")
    return _from_frame(frame, "Stata")


def _from_frame(frame: pd.DataFrame, form: str) -> Grid:
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    rows = [[c.start_time if isinstance(c, pd.Period) else c for c in row] for row in cells]
    names = [" ".join(map(str, n)).strip() if isinstance(n, tuple) else str(n) for n in frame]
    return Grid([names, *rows], list(range(len(rows) + 1)), form)
