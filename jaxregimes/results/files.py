"""Writing results without losing any, and with users' names kept as text."""

import contextlib
import hashlib
import os
import re
import unicodedata
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

import pandas as pd

from jaxregimes.errors import InputError, printable

PathLike = str | os.PathLike[str]


def check_destination(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Before any work, and without creating anything."""
    try:
        existing = [name for name in names if os.path.lexists(folder / name)]
        nearest = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
        # On Windows, tempfile takes a refusal for a clash of names, and tries on almost for ever.
        (probe := _scratch_in(nearest)).touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise unwritable(folder, error) from None
    if existing and not overwrite:
        raise InputError(
            f"{folder} already holds {', '.join(existing)}. Choose another place, or add "
            "overwrite=True or --overwrite."
        )
    if taken := [name for name in existing if (folder / name).is_dir()]:
        raise InputError(f"Cannot write {folder / taken[0]}: it is a folder. Choose another place.")


def writable_folder(name: PathLike) -> Path:
    check_destination(Path(name), (), False)
    try:
        Path(name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unwritable(name, error) from None
    return Path(name)


def unwritable(path: PathLike, error: OSError) -> InputError:
    return InputError(f"Cannot write {path}: {error.strerror or error}. Choose a writable folder.")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A file beside the target that is renamed once whole, so a failure leaves an old one alone."""
    scratch = _scratch_in(Path(path).parent)
    try:
        scratch.touch()  # its error says more than HDF5's would
        yield scratch
        with open(scratch, "rb+") as written:
            os.fsync(written.fileno())
        os.replace(scratch, path)
    except OSError as error:
        raise unwritable(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def _scratch_in(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex}.partial"


def write(path: PathLike, content: str | bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


def spreadsheet_text(name: object) -> str:
    """With a leading apostrophe if a spreadsheet would take it for a formula."""
    text = printable(name)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def as_csv(table: pd.DataFrame) -> str:
    """Without its index, and with no cell that a spreadsheet would take for a formula."""
    safe = table.rename(columns=spreadsheet_text)
    for place in range(safe.shape[1]):
        if safe.dtypes.iloc[place].kind == "O":
            cells = safe.iloc[:, place].astype(object)
            safe.isetitem(
                place, cells.map(lambda c: spreadsheet_text(c) if isinstance(c, str) else c)
            )
    return safe.to_csv(index=False, lineterminator="\n")


def file_stem(name: str) -> str:
    """Readable, safe on every system, and different for different names whatever their case."""
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]
    return f"{re.sub(r'[^A-Za-z0-9]+', '_', letters).strip('_')[:40] or 'series'}-{digest}"
