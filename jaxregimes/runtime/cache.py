"""The folder of compiled programs: checked entries, written in one step, within a size limit.

No failure here is an error, since anything in it can be made again.
"""

import contextlib
import hashlib
import math
import os
import time
import uuid
from pathlib import Path
from typing import NamedTuple

from jaxregimes.errors import InputError

_DEFAULT_GIGABYTES = 1.0
_CHECKSUM_BYTES = 32
_ABANDONED_SECONDS = 3600


class Entry(NamedTuple):
    used: float  # when it was last read or written
    size: int
    path: Path


def folder() -> Path | None:
    """None if the cache is switched off."""
    given = os.environ.get("JAXREGIMES_CACHE")
    return None if given == "0" else Path(given or _default_root()) / "programs"


def limit() -> float:
    """In bytes."""
    given = os.environ.get("JAXREGIMES_CACHE_GB") or _DEFAULT_GIGABYTES
    with contextlib.suppress(ValueError):
        if 0 <= float(given) < math.inf:
            return 1e9 * float(given)
    raise InputError(f"JAXREGIMES_CACHE_GB must be a number of gigabytes, not {given!r}.")


def read(name: str) -> bytes | None:
    """None if the entry is absent or damaged. Its next `write` replaces it."""
    if (place := folder()) is None:
        return None
    try:
        with open(place / name, "rb") as file:
            if not _is_trusted(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):  # a container image's cache may be read-only
        os.utime(place / name)
    return content if checksum == _checksum(name, content) else None


def write(name: str, content: bytes) -> None:
    """Readers see the old entry or the whole new one, however many processes write."""
    if (place := folder()) is None:
        return
    scratch = place / f"{uuid.uuid4().hex}.partial"
    try:
        place.mkdir(0o755, parents=True, exist_ok=True)
        with open(scratch, "xb", opener=lambda path, flags: os.open(path, flags, 0o644)) as file:
            file.write(_checksum(name, content) + content)
        os.replace(scratch, place / name)
    except OSError:
        _remove(scratch)
    _evict()


def entries() -> list[Entry]:
    """The least recently used first."""
    found, place = [], folder()
    with contextlib.suppress(OSError):
        for path in () if place is None else place.iterdir():
            if path.suffix in (".program", ".recipe", ".partial"):
                with contextlib.suppress(OSError):  # another process may have evicted it
                    status = path.stat()
                    found.append(Entry(status.st_mtime, status.st_size, path))
    return sorted(found)


def clear() -> None:
    for entry in entries():
        _remove(entry.path)
    if folder() == _default_root() / "programs":
        for path in _default_root().glob("jit_*-cache"):  # in JAX's own format, which is not read
            _remove(path)


def _evict() -> None:
    found = entries()
    excess = sum(entry.size for entry in found) - limit()
    for used, size, path in found:
        unfinished = path.suffix == ".partial"
        if time.time() - used > _ABANDONED_SECONDS if unfinished else excess > 0:
            _remove(path)
            excess -= size


def _is_trusted(status: os.stat_result) -> bool:
    """Entries are code, so none is read that another user could have written."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid in (0, os.getuid()) and not status.st_mode & 0o022


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _default_root() -> Path:
    import platformdirs

    return platformdirs.user_cache_path("jaxregimes")
