"""Two findings on GDP growth that differ from the papers', and what may lie behind each."""

import dataclasses
import warnings

import numpy as np
import pandas as pd

import jaxregimes as rg
from benchmarks.common import growth, report
from jaxregimes.models.sparse.prior import SPARSE_PRESETS

# Carpantier and Dufays (2014, Table 9), whose dates are the last of the old regime.
BUSTS = [
    ("1959Q3", "1959Q3"),
    ("1960Q4", "1960Q4"),
    ("1974Q1", "1975Q1"),
    ("1980Q1", "1980Q3"),
    ("1981Q2", "1982Q3"),
    ("1990Q2", "1991Q1"),
    ("2001Q1", "2001Q1"),
    ("2001Q3", "2001Q3"),
    ("2007Q4", "2008Q2"),
]


def early_recessions(y):
    """The posterior mean intercept given three mean regimes and two of the variance, which is
    what the paper clusters."""
    draws = rg.fit(rg.InfiniteARMA(prior="paper-2014"), y).idata_with_paths().posterior
    chosen = ((draws["mean_regimes"] == 3) & (draws["variance_regimes"] == 2)).to_numpy()
    path = pd.Series(draws["intercept"].to_numpy()[chosen].mean(axis=0), y.index.to_period("Q"))
    busts = pd.concat([path[first:last] for first, last in BUSTS])
    booms = path[:"2008Q2"].drop(busts.index)
    report("intercept in the paper's busts before 2008Q3", busts.mean())
    report("intercept in the other quarters", booms.mean())
    report("share of pairs in which the bust's is lower", np.less.outer([*busts], [*booms]).mean())


def changes_in_ma(y):
    """Other readings of the 3MN prior of Dufays and Rombouts (2015)."""
    stated = SPARSE_PRESETS["paper"]
    roots = {"intercept_slab": 0.5**0.5, "coefficient_slab": 0.5**0.5, "variance_slab": 2**0.5}
    readings = {
        "as stated": {},
        "thresholds from the 2.5% quantile": {
            "prior": dataclasses.replace(stated, threshold_quantile=0.025)
        },
        "slabs read as variances": {"prior": dataclasses.replace(stated, **roots)},
        "a penalty of -7": {"penalty": -7},
        "a penalty of -5": {"penalty": -5},
        "a penalty of -4": {"penalty": -4},
    }
    for name, options in readings.items():
        model = rg.SparseChangePointARMA(4, **({"prior": stated} | options))
        with warnings.catch_warnings(action="ignore", category=rg.ConvergenceWarning):
            fit = rg.fit(model, y, method="mcmc", thin=30)
        report(f"P(MA changes), {name}", 1 - fit.regime_counts().loc[1, "ma1"])
        print("   ", fit.configurations().head(5).round(2).to_dict(), fit.diagnostics.converged)


if __name__ == "__main__":
    gdp = growth("us_gdp_2011.csv").loc["1959-04":"2011-09"]
    early_recessions(gdp)
    changes_in_ma(gdp)
