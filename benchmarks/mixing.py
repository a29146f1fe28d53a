"""Effective draws a second on monthly PCE inflation, with and without the split and merge moves."""

import warnings
from dataclasses import dataclass, replace

import jaxregimes as rg
from benchmarks.common import growth, report, timed

QUANTITIES = ("mean_regimes", "variance_regimes", "log_likelihood")
SWEEPS = 48_000  # a chain; in much shorter ones the plain sweep misses whole modes, unnoticed


@dataclass(frozen=True)
class WithSplits(rg.InfiniteARMA):
    """With no search for modes, and so no leaps, which would help either sweep."""

    searches = False


@dataclass(frozen=True)
class PlainSweep(WithSplits):
    """The papers' Gibbs sweep alone."""

    @property
    def assembly(self):
        return replace(super().assembly, splits=None)


def rates(model, y):
    rg.fit(model, y, warmup=0, draws=4)
    fit, seconds = timed(lambda: rg.fit(model, y, warmup=200, draws=SWEEPS // 12, thin=12))
    summary = fit.summary().loc[list(QUANTITIES)]
    for name, row in summary.iterrows():
        report(f"{type(model).__name__}, {name}: R-hat", row["r_hat"])
        report(f"{type(model).__name__}, {name}: ESS/s", row["ess_bulk"] / seconds)
    return summary["ess_bulk"] / seconds


def main():
    warnings.simplefilter("ignore", rg.ConvergenceWarning)
    y = 12 * growth("us_pce_price_2012.csv")
    ratios = rates(WithSplits(), y) / rates(PlainSweep(), y)
    for name, ratio in ratios.items():
        report(f"ours / plain, {name}", ratio, at_least=10 if name == "mean_regimes" else None)


if __name__ == "__main__":
    main()
