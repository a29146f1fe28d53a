"""The designs of Carpantier and Dufays (2014, Table 4) on 20 samples each, under two readings of
their prior on the variances."""

import dataclasses
import warnings
from pathlib import Path

import pandas as pd

import jaxregimes as rg
from jaxregimes.models.arma.prior import ARMA_PRESETS
from jaxregimes.workflows.studies.config import read_study
from jaxregimes.workflows.studies.inputs import load_series

SAMPLES = 20
STUDY = Path(__file__).parent.parent / "configs" / "ihmm-simulations.toml"
PRESET = ARMA_PRESETS["paper-2014"]
READINGS = {
    "scales": PRESET,
    "rates": dataclasses.replace(PRESET, shape_mean=2.0, rate_scale=0.25),
}


def outcome(prior, design, seed):
    sample = design.model_copy(
        update={"simulate": design.simulate.model_copy(update={"seed": seed})}
    )
    fit = rg.fit(rg.InfiniteARMA(prior=prior), load_series(sample, Path()), budget=1)
    truth = {"mean": 1, "variance": 1}
    truth["variance" if isinstance(design.simulate.variance, list) else "mean"] = 2
    counts, row = fit.regime_counts(), {"converged": fit.diagnostics.converged}
    for group, number in truth.items():
        row[f"P(true {group} count)"] = counts[group].get(number, 0.0)
        row[f"{group} mode right"] = counts[group].idxmax() == number
        row[f"{group} mode above"] = counts[group].idxmax() > number
    return row


def main():
    warnings.simplefilter("ignore", rg.ConvergenceWarning)
    for name, design in read_study(STUDY).series.items():
        for reading, prior in READINGS.items():
            rows = pd.DataFrame([outcome(prior, design, seed) for seed in range(SAMPLES)])
            print(f"\n  {name}, {reading}: the mean over samples, and its standard error")
            print(rows.astype(float).agg(["mean", "sem"]).T.round(2).to_string(), flush=True)


if __name__ == "__main__":
    main()
