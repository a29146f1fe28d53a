"""The default sparse GDP fit from the command line, with a cold compilation cache."""

import json
import tempfile

from benchmarks.common import children_peak_gigabytes, command, report


def main():
    with tempfile.TemporaryDirectory() as cache:
        done, seconds = command(
            "fit", "us_gdp_growth", "--model", "sparse-cp-arma", "--json", cache=cache
        )
    report("default sparse GDP fit (s)", seconds, at_most=60)
    report("smallest ESS", json.loads(done.stdout)["diagnostics"]["ess"])
    report("peak memory (GB)", children_peak_gigabytes(), at_most=2)


if __name__ == "__main__":
    main()
