"""The default GDP fit from the command line, start-up and compilation included."""

import json
import tempfile

from benchmarks.common import children_peak_gigabytes, command, report


def main():
    with tempfile.TemporaryDirectory() as cache:
        report("--help (s)", command("--help", cache=cache)[1], at_most=1)
        for name, guide in (("cold", 30), ("warm", 10)):
            done, seconds = command("fit", "us_gdp_growth", "--json", cache=cache)
            report(f"default GDP fit, {name} cache (s)", seconds, at_most=guide)
    diagnostics = json.loads(done.stdout)["diagnostics"]
    report("worst R-hat", diagnostics["r_hat"], at_most=1.01)
    report("smallest ESS", diagnostics["ess"], at_least=400)
    report("peak memory (GB)", children_peak_gigabytes(), at_most=1.5)


if __name__ == "__main__":
    main()
