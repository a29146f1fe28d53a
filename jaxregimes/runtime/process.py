"""What holds for the whole process: XLA's flag, versions, and whether JAX can run in it."""

import contextlib
import ctypes
import functools
import hashlib
import os
import sys
from importlib.metadata import version
from pathlib import Path

_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_EXTRA_OPTIONS = "--xla_backend_extra_options="


def request_fast_loops() -> None:
    """Have XLA compile each time loop as one kernel, as JAX 0.12 does unasked.

    XLA reads the flag once, when its backend starts, so this runs when the package is imported.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if os.environ.get("JAXREGIMES_XLA_FLAGS") == "0" or _LOOP_OPTION in flags:
        return
    if flags and not flags.lstrip().startswith("-"):  # the name of a file of flags
        return
    if tuple(map(int, version("jaxlib").split(".")[:2])) >= (0, 12):
        return
    option = f"{_EXTRA_OPTIONS}{_LOOP_OPTION}=1000000000"
    if _EXTRA_OPTIONS in flags:
        os.environ["XLA_FLAGS"] = flags.replace(_EXTRA_OPTIONS, option + ",")
    else:
        os.environ["XLA_FLAGS"] = f"{flags} {option}".strip()


@functools.cache
def library_versions() -> dict[str, str]:
    """Of what decides the draws that a seed gives."""
    own = sys.modules[__name__.partition(".")[0]].__version__
    return {"jaxregimes": own} | {
        n: version(n) for n in ("jax", "jaxlib", "numpyro", "blackjax", "numpy")
    }


def source_digest() -> str:
    """Of the package's code as it is on disk."""
    digest, root = hashlib.sha256(), Path(__file__).parents[1]
    for folder, subfolders, names in os.walk(root):
        subfolders[:] = sorted(set(subfolders) - {"__pycache__"})
        for name in sorted(name for name in names if name.endswith((".py", ".pyc"))):
            with contextlib.suppress(OSError), open(os.path.join(folder, name), "rb") as file:
                digest.update(name.encode() + file.read())
    return digest.hexdigest()


SOURCE = source_digest()  # as it was when this process imported it

_forked_after_start = False


def check_not_forked() -> None:
    if _forked_after_start:
        raise RuntimeError(
            "This process was forked from one that had already used JAX, whose threads do not "
            'survive a fork, so the fit would hang. Start workers with "spawn", as in '
            'multiprocessing.get_context("spawn") or joblib\'s default backend, or use fit_many.'
        )


def _note_fork() -> None:
    global _forked_after_start
    bridge = sys.modules.get("jax._src.xla_bridge")
    _forked_after_start = bool(getattr(bridge, "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def release_memory() -> None:
    """Have glibc hand back freed pages, which it otherwise keeps for each thread that used them."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
