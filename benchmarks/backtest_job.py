"""SV-IHMM over the last 10,856 USD/CAD days, the study of Li, Maheu and Yang (2024)."""

import resource
import sys

import jaxregimes as rg
from benchmarks.common import growth, report, timed


def main():
    y = -growth("usd_cad.csv")  # the paper's sign, so that the risk scores are of its tail
    models = {"sv-ihmm": rg.StochasticVolatility("ihmm", prior="paper")}
    result, seconds = timed(lambda: rg.backtest(models, y, start=len(y) - 10_856))
    rows, peak = result.forecasts, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    report("minutes", seconds / 60, at_most=30)
    report("peak memory (GB)", peak / (1e9 if sys.platform == "darwin" else 1e6))
    report("summed log score", rows["log_score"].sum())
    report("its Monte Carlo error", result.monte_carlo_error().iloc[0])
    report("without the days of exactly zero", rows["log_score"][rows["actual"] != 0].sum())
    print(result.scores().T, result.risk().drop(columns="note").to_string(), sep="\n")


if __name__ == "__main__":
    main()
