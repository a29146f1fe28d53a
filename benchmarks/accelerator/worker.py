"""Runs one job, and answers on standard output in lines of JSON."""

import importlib
import json
import os
import sys
import warnings


def machine():
    import jax

    from jaxregimes.runtime import limits, process

    device = jax.devices()[0]
    about = {"platform": device.platform, "device": device.device_kind}
    about |= {"cores": limits.core_count(), "source": process.SOURCE[:12]}
    return about | process.library_versions()


def main(name, arguments):
    # Libraries may print too, so the answers get standard output to themselves.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)

    def wait_for_turn():
        print(json.dumps("ready"), file=answers, flush=True)
        sys.stdin.read()

    import jaxregimes as rg

    warnings.simplefilter("ignore", rg.ConvergenceWarning)
    module, function = name.split(".")
    job = getattr(importlib.import_module(f"benchmarks.accelerator.{module}"), function)
    turn = {"wait_for_turn": wait_for_turn} if module == "speed" else {}
    print(json.dumps(job(**json.loads(arguments), **turn)), file=answers, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
