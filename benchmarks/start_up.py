"""Default fits as whole processes, in units of the time that importing JAX and pandas takes."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxregimes as rg
from benchmarks.common import children_peak_gigabytes, command, report, timed

SHORTER = (110, 150, 180)


def imports():
    return timed(lambda: subprocess.run([sys.executable, "-c", "import jax, pandas"], check=True))[
        1
    ]


def main():
    with tempfile.TemporaryDirectory() as cache:

        def fit(source):
            return command("fit", str(source), "--json", cache=cache)

        report("--help (s)", command("--help", cache=cache)[1], at_most=1)
        units, (done, cold), warm, shorter = [imports()], fit("us_gdp_growth"), [], []
        for length in SHORTER:  # in turns, since the machine's speed drifts
            rg.datasets.load("us_gdp_growth")[-length:].to_csv(path := Path(cache) / "short.csv")
            units.append(imports())
            warm.append(fit("us_gdp_growth")[1])
            shorter.append(fit(path)[1])
    unit = np.median(units)
    report("import jax, pandas (s)", unit)
    report("default GDP fit, cold cache (s)", cold)
    report("default GDP fit, warm cache (s)", np.median(warm))
    report("cold, in imports", cold / unit, at_most=8)
    report("warm, in imports", np.median(warm) / unit, at_most=3.5)
    report("110, 150 and 180 dates / warm", np.mean(shorter) / np.median(warm), at_most=1.7)
    diagnostics = json.loads(done.stdout)["diagnostics"]
    report("worst R-hat", diagnostics["r_hat"], at_most=1.01)
    report("smallest ESS", diagnostics["ess"], at_least=400)
    report("peak memory (GB)", children_peak_gigabytes(), at_most=1.5)


if __name__ == "__main__":
    main()
