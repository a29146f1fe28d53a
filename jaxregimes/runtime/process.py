"""What holds for the whole process: XLA's flag, versions, and whether JAX can run in it."""

import contextlib
import ctypes
import functools
import hashlib
import os
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_LIBRARY_FLAG = "--xla_cpu_experimental_ynn_fusion_type"
_EXTRA_OPTIONS = "--xla_backend_extra_options="
PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


def set_xla_flags() -> None:
    """XLA reads its flags once, when its backend starts, so this runs on importing the package."""
    flags = os.environ.get("XLA_FLAGS", "")
    names_a_file = flags and not flags.lstrip().startswith("-")
    if _is_opted_out() or names_a_file:
        return
    release = version("jaxlib")
    if tuple(map(int, release.split(".")[:2])) < (0, 12) and _LOOP_OPTION not in flags:
        flags = _with_fast_loops(flags)
    # This release's library of reductions gives wrong sums (JAX issue 39103). Our own compilations
    # do without it, but `sampler`, `RegimeKernel` and `simulate` are compiled by their callers.
    if release == "0.10.2" and _LIBRARY_FLAG not in flags:
        flags += f" {_LIBRARY_FLAG}="
    if flags:
        os.environ["XLA_FLAGS"] = flags.strip()


@functools.cache
def flags_in_force() -> bytes:
    """XLA's settings as it read them, which was before `set_xla_flags` if JAX was used first."""
    from jax._src.lib import xla_client  # no public call gives them

    return xla_client.CompileOptions().SerializeAsString()


@functools.cache
def warn_if_loops_are_slow() -> None:
    wanted = _LOOP_OPTION in os.environ.get("XLA_FLAGS", "")
    if wanted and _LOOP_OPTION.encode() not in flags_in_force():
        warnings.warn(
            "JAX was used before jaxregimes was imported, so on a CPU sampling takes several times "
            "as long. Restart Python and import jaxregimes first, or upgrade to JAX 0.12.",
            stacklevel=1,
        )


def warn_if_sums_may_be_wrong() -> None:
    """For code that its caller compiles, and so without the options that guard our own."""
    if _came_late and version("jaxlib") == "0.10.2" and not _is_opted_out():
        warnings.warn(
            "JAX was used before jaxregimes was imported, so its guard against the wrong sums of "
            "jaxlib 0.10.2 is not in force, and these draws may be wrong. Restart Python and "
            "import jaxregimes first, or install another jaxlib.",
            stacklevel=3,
        )


def share_device_memory() -> None:
    """For one of several workers. JAX would take 75% of a GPU's memory when it starts, unless the
    user has given it a share."""
    shares = ("XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION")
    if not jax_has_started() and os.environ.keys().isdisjoint(shares):
        os.environ.setdefault(PREALLOCATE, "false")


def jax_has_started() -> bool:
    """No public call says so without starting it."""
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


_came_late = jax_has_started() and _LIBRARY_FLAG not in os.environ.get("XLA_FLAGS", "")


def _is_opted_out() -> bool:
    return os.environ.get("JAXREGIMES_XLA_FLAGS") == "0"


def _with_fast_loops(flags: str) -> str:
    """Have XLA compile each time loop as one kernel, as JAX 0.12 does unasked."""
    option = f"{_EXTRA_OPTIONS}{_LOOP_OPTION}=1000000000"
    if _EXTRA_OPTIONS in flags:
        return flags.replace(_EXTRA_OPTIONS, option + ",")
    return f"{flags} {option}"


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
    _forked_after_start = jax_has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def release_memory() -> None:
    """Have glibc hand back freed pages, which it otherwise keeps for each thread that used them."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
