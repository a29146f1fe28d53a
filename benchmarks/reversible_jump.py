"""Effective draws of the number of regimes per second, on the last 2,000 USD/CAD returns."""

import warnings

import numpy as np

import jaxregimes as rg
from benchmarks.common import growth, report, smallest_ess, timed


def rate(model, y, thin):
    rg.fit(model, y, warmup=0, draws=4)
    fit, seconds = timed(lambda: rg.fit(model, y, draws=2500, thin=thin))
    counts = fit.idata["posterior"]["state_regimes"].to_numpy()
    switches = int((np.diff(counts) != 0).sum())
    report(f"{' + '.join(model.moves)}: changes of k between kept draws", switches)
    report(f"{' + '.join(model.moves)}: R-hat of k", fit.summary().loc["state_regimes", "r_hat"])
    # A count that never moves looks like perfect mixing, but is worth one draw a chain at most.
    return (smallest_ess(counts[..., None]) if switches else len(counts)) / seconds


def main():
    warnings.simplefilter("ignore", rg.ConvergenceWarning)
    y = growth("usd_cad.csv").iloc[-2000:]
    ours, paper = (
        rate(rg.ReversibleJumpHMM(), y, 10),
        rate(rg.ReversibleJumpHMM(moves="split"), y, 20),
    )
    report("all moves (ESS of k per second)", ours)
    report("the paper's split and merge alone (ESS of k per second)", paper)
    report("all moves / the paper's", ours / paper, at_least=2)


if __name__ == "__main__":
    main()
