"""A workbook's sheets as rows of cells, without stray cells far from the table."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jaxregimes.errors import InputError, check_choice

Places = Int[np.ndarray, " cells"]
Sheet = tuple[str, int, list[list[Any]]]  # its title, its first row's number, and its rows

_FAR = (1000, 100)  # empty rows, and empty columns, between a table and what is not part of it
_ROOMY = 100_000  # cells in a sheet's bounding box, below which nothing is left out
_CELL = re.compile(
    rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>.*?</(?:\w+:)?c>', re.DOTALL
)


def read_sheets(
    content: bytes, name: str, sheet: str | None, check_cells: Callable[[int], None]
) -> Iterator[Sheet]:
    """All of them, or the one called `sheet`."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        content = _without_strays(content, name) if content.startswith(b"PK") else content
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        titles = {title.casefold(): title for title in book.sheet_names}
        if sheet is not None:
            titles = {"": titles[check_choice("sheet", str(sheet).casefold(), titles)]}
        for title in titles.values():
            page = book.get_sheet_by_name(title, load_merged_cells=False)
            check_cells(page.height * page.width)
            yield title, *_trimmed(page.to_python(), 1 + (page.start or (0, 0))[0], name)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{name} cannot be opened as a workbook ({error}). If it is cut short, has a password "
            "or has cells far from its table, save the table again."
        ) from None


def _without_strays(content: bytes, name: str) -> bytes:
    """calamine fills the whole box around a sheet's cells, so in xlsx, where that box can have
    billions, strays must go before it reads."""
    archive, mended = zipfile.ZipFile(io.BytesIO(content)), {}
    for member in archive.namelist():
        if re.fullmatch(r"xl/worksheets/[^/]+\.xml", member):
            xml = archive.read(member)
            if len(kept := _xml_without_strays(xml, name)) < len(xml):
                mended[member] = kept
    if not mended:
        return content
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as copy:
        for member in archive.namelist():
            copy.writestr(member, mended.get(member) or archive.read(member))
    return packed.getvalue()


def _xml_without_strays(xml: bytes, name: str) -> bytes:
    if not (places := _CELL.findall(xml)):
        return xml
    numbers = {letters: _column_number(letters) for letters, _ in places}
    rows, columns = np.array([(int(row), numbers[letters]) for letters, row in places]).T
    if (near := _near_the_table(rows, columns, name)).all():
        return xml
    kept = iter(near)
    return _CELL.sub(lambda cell: cell[0] if next(kept) else b"", xml)


def _trimmed(rows: list[list[Any]], top: int, name: str) -> tuple[int, list[list[Any]]]:
    """The same for the other formats, once they are read."""
    if rows and len(rows) * len(rows[0]) > _ROOMY:
        filled = [number for number, row in enumerate(rows) if row.count("") < len(row)]
        down, across = np.nonzero(np.array([rows[number] for number in filled], object) != "")
        down = np.array(filled, int)[down]
        if not (near := _near_the_table(top + down, across, name)).all():
            first, columns = (
                int(down[near].min()),
                slice(across[near].min(), across[near].max() + 1),
            )
            top, rows = top + first, [row[columns] for row in rows[first : down[near].max() + 1]]
    return top, rows


def _near_the_table(rows: Places, columns: Places, name: str) -> Bool[np.ndarray, " cells"]:
    """Which cells are in the fullest stretch of rows, and of columns. Warns of the others."""
    near = np.ones(len(rows), bool)
    if not len(rows) or (np.ptp(rows) + 1) * (np.ptp(columns) + 1) <= max(_ROOMY, 4 * len(rows)):
        return near
    for places, far in zip((rows, columns), _FAR, strict=True):
        used = np.unique(places)
        stretch = np.searchsorted(used[1:][np.diff(used) > far], places, "right")
        near &= stretch == np.bincount(stretch[near]).argmax()
    if not near.all():
        warnings.warn(
            f"{name} has {(~near).sum()} cell(s) far from its table, the first on row "
            f"{rows[~near][0]}, which were not read.",
            stacklevel=2,
        )
    return near


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**place for place, letter in enumerate(letters[::-1]))
