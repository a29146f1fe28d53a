"""The default SV-IHMM fit of all 12,057 USD/CAD returns, and the two path samplers compared."""

import json
import tempfile
import warnings
from pathlib import Path

import jaxregimes as rg
from benchmarks.common import children_peak_gigabytes, command, growth, report, timed


def main():
    warnings.simplefilter("ignore", rg.ConvergenceWarning)
    y = growth("usd_cad.csv")
    with tempfile.TemporaryDirectory() as folder:
        y.to_csv(source := Path(folder) / "returns.csv")
        model = "sv:innovations=ihmm,prior=paper"
        done, seconds = command("fit", str(source), "--model", model, "--json", cache=folder)
    report("default SV-IHMM fit, cold cache (s)", seconds, at_most=300)
    report("peak memory (GB)", children_peak_gigabytes(), at_most=3)
    found = json.loads(done.stdout)
    report("risk figures: R-hat", found["diagnostics"]["r_hat"], at_most=1.05)
    report("risk figures: ESS", found["diagnostics"]["ess"], at_least=200)
    report("states: R-hat", found["diagnostics"]["structure"]["r_hat"], at_most=1.1)
    for row in found["summary"]:
        print(
            "    {name:<22}{mean:>12.5g} ({sd:.2g})  ESS {ess_bulk:.0f}  R-hat {r_hat:.2f}".format(
                **row
            )
        )

    for sampler in ("weak-limit", "beam"):
        model = rg.StochasticVolatility("ihmm", sampler=sampler)
        rg.fit(model, y[:1000], warmup=0, draws=4)
        fit, seconds = timed(lambda model=model: rg.fit(model, y[:1000], budget=1))
        sizes = fit.summary().loc[["state_regimes", "state_breaks", "log_likelihood"], "ess_bulk"]
        report(
            f"{sampler}, first 1,000 returns: smallest ESS/s of the states", sizes.min() / seconds
        )


if __name__ == "__main__":
    main()
