"""Check this machine's GPU. Needs no network, no data files and no installed copy of the package.

Each part stops at its time limit. Results are printed and written as they come, and repeating a
command with the same --out goes on with what is left.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks.accelerator import parts
from benchmarks.accelerator.running import Run, describe_machine


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m benchmarks.accelerator", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"{', '.join(parts.PARTS)}; or all"
    )
    parser.add_argument("--out", type=Path, help="a folder for results.jsonl and failures.log")
    parser.add_argument(
        "--only", nargs="+", default=[], help="keep to jobs with these in their names"
    )
    parser.add_argument("--minutes", type=float, default=7.5, help="each part's limit")
    parser.add_argument("--workers", type=int, help="processes at once; by default, one a core")
    parser.add_argument("--rehearse", action="store_true", help="small, with the CPU as the device")
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - set(parts.PARTS):
        parser.error(f"There is no part {unknown.pop()}. Choose from {', '.join(parts.PARTS)}.")

    machine = describe_machine()
    if machine["platform"] == "cpu" and not options.rehearse:
        print("  skipped: JAX finds no accelerator. Add --rehearse to try the check on the CPU.")
        return 2 if options.parts else 0
    out = options.out or Path(tempfile.mkdtemp(prefix="accelerator-"))
    run = Run(out, machine, options.rehearse, options.only, options.workers)
    for name in options.parts or parts.PARTS:
        run.begin(name, options.minutes)
        parts.PARTS[name](run)
    if not run.outcomes:
        parser.error("No job has all of --only in its name.")
    print(f"\n{run.tally()}. The results are in {out}.")
    return int(run.has_failed())


if __name__ == "__main__":
    sys.exit(main())
