"""The file inside a zip or gzip archive."""

import gzip
import io
import lzma
import warnings
import zipfile
import zlib
from pathlib import PurePosixPath

from jaxregimes.errors import InputError, check_choice

GZIP, ZIP = b"\x1f\x8b", b"PK\x03\x04"
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype", "xl/workbook.xml", "content.xml"}
_DAMAGE = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)


def is_archive(content: bytes) -> bool:
    """A workbook is a zip file too, but is not unpacked here."""
    if not content.startswith(ZIP):
        return content.startswith(GZIP)
    try:
        return _WORKBOOK_PARTS.isdisjoint(zipfile.ZipFile(io.BytesIO(content)).namelist())
    except (*_DAMAGE, ValueError):
        return False


def unpack(content: bytes, name: str, sheet: str | None, most: int) -> tuple[bytes, str | None]:
    """No more than `most` bytes, and `sheet` unless it served to choose among several files."""
    try:
        if content.startswith(GZIP):
            return gzip.GzipFile(fileobj=io.BytesIO(content)).read(most), sheet
        archive = zipfile.ZipFile(io.BytesIO(content))
        member, sheet = _choose(archive, name, sheet)
        # zipfile unpacks the other methods without a bound on their size.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{name} is packed by an unusual method. Unpack it first.")
        return archive.open(member).read(most), sheet
    except _DAMAGE as error:
        raise InputError(
            f"{name} cannot be unpacked ({error}). If it is cut short, download it again; if it "
            "has a password, unpack it first."
        ) from None


def _choose(
    archive: zipfile.ZipFile, name: str, sheet: str | None
) -> tuple[zipfile.ZipInfo, str | None]:
    members = {
        member.filename: member
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    }
    if not members:
        raise InputError(
            f"{name} is an archive that holds no file. Check that it is the right one."
        )
    largest = max(members.values(), key=lambda member: member.file_size)
    if len(members) == 1:
        return largest, None if sheet in members else sheet
    if sheet is not None:
        return members[check_choice("sheet, for a file of this archive,", sheet, members)], None
    warnings.warn(
        f"{name} holds {len(members)} files, and the largest, {largest.filename!r}, was read. "
        "Choose another with sheet= or --sheet.",
        stacklevel=6,
    )
    return largest, None
