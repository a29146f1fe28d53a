"""The `jaxregimes` command."""

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from jaxregimes.errors import InputError, SamplingError, printable

STANDARD_INPUT = "<standard input>"  # stands in for "-", which the parser takes for an option


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 on success, 2 for bad input, 1 if sampling fails, 3 for an alarm or an
    alert, and 130 on Ctrl-C."""
    from cyclopts import CycloptsError

    from jaxregimes.cli.commands import app

    os.environ["MPLBACKEND"] = "agg"  # pictures only ever go to files
    if isinstance(sys.stdout, io.TextIOWrapper):  # a code page may lack the letters of a name
        sys.stdout.reconfigure(errors="backslashreplace")
    given = sys.argv[1:] if arguments is None else arguments
    if arguments is None and given[:1] in (["fit"], ["forecast"]):
        _collect_less()
    arguments = [STANDARD_INPUT if argument == "-" else argument for argument in given]
    status = None
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            command, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=False)
            status = command(*bound.args, **bound.kwargs)
            sys.stdout.flush()
    except (CycloptsError, InputError, SamplingError) as error:
        print(f"Error: {printable(error)}", file=sys.stderr)
        return 1 if isinstance(error, SamplingError) else 2
    except BrokenPipeError:  # a reader such as `head` has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr, flush=True)
        os._exit(130)  # a normal exit would wait for any compilation under way
    return status if isinstance(status, int) else 0


def _collect_less() -> None:
    """Imports and tracing make millions of lasting objects. In a process that ends after one fit,
    searching them for cycles, on the way and at exit, would take an eighth of the time."""
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {printable(message)}", file=sys.stderr)
