"""Process-wide JAX settings. Each one gives way to a choice the user has made."""

import ctypes
import functools
import os
import sys
from importlib.metadata import version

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


@functools.cache
def enable_compilation_cache() -> None:
    """Keep compiled samplers on disk, unless JAX has a cache already or none can be written."""
    import jax
    import platformdirs
    from jax.experimental.compilation_cache import compilation_cache

    folder = os.environ.get("JAXREGIMES_CACHE") or platformdirs.user_cache_dir("jaxregimes")
    if folder == "0" or jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        compilation_cache.set_cache_dir(folder)
        compilation_cache.reset_cache()  # JAX may have concluded already that there is no cache
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def release_memory() -> None:
    """Have glibc hand back freed pages, which it otherwise keeps for each thread that used them."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
