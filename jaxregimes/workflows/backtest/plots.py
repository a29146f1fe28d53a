"""The overview figure of a backtest."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxregimes.data.dates import as_timestamps
from jaxregimes.forecasting import scores
from jaxregimes.forecasting.fan import INK, plain, tidy
from jaxregimes.workflows.backtest.tails import breaches


def plot_backtest(
    rows: pd.DataFrame,
    quantiles: dict[str, np.ndarray],
    factors: pd.DataFrame,
    baseline: str,
    level: float,
) -> Figure:
    layout = [["bayes", "pits"], ["risk", "brier"]]
    if len(quantiles) == 1:  # a model has no Bayes factor against itself
        layout[0][0] = "risk"
    figure, axes = plt.subplot_mosaic(
        layout,  # type: ignore[arg-type]
        figsize=(11, 7),
        width_ratios=[3, 2],
        layout="constrained",
    )
    pits, risk, brier = (axes[name] for name in ("pits", "risk", "brier"))
    dates, outcomes = as_timestamps(factors.index), rows["actual"].to_numpy()[: len(factors)]
    low, high = np.quantile(outcomes, [0.005, 0.995])
    thresholds, lines = np.linspace(low - (high - low) / 3, high + (high - low) / 3, 120), []
    risk.plot(dates, outcomes, ".", color=INK, ms=3 if len(dates) < 1000 else 0.7)
    for i, (name, part) in enumerate(rows.groupby("model", sort=False)):
        style: Any = {"color": f"C{i}", "lw": 1.3}
        if "bayes" in axes:
            axes["bayes"].plot(dates, factors[name].to_numpy(), **style)
        hits = breaches(part, level)
        ring: Any = {"mfc": "none", "mec": f"C{i}", "ms": 4.5 + 2.5 * i, "mew": 0.9}
        risk.plot(dates[hits], outcomes[hits], "o", **ring)
        pits.hist(part["pit"].clip(0, 1), 10, range=(0, 1), density=True, histtype="step", **style)
        risk.plot(dates, part[f"value_at_risk_{level:g}"].to_numpy(), **style | {"lw": 0.9})
        lines += brier.plot(
            thresholds, scores.crps_integrand(quantiles[name], outcomes, thresholds), **style
        )
    pits.axhline(1, color=INK, lw=0.8, ls=":")
    if "bayes" in axes:
        tidy(axes["bayes"], f"Cumulative log Bayes factor against {plain(baseline)}")
    tidy(pits, "PIT histogram: flat if the forecasts are calibrated")
    tidy(risk, f"Outcomes and the {100 * level:g}% value-at-risk, with its breaches ringed")
    tidy(brier, "CRPS integrand by threshold: lower is better")
    figure.legend(
        lines,
        map(plain, quantiles),
        loc="outside upper center",
        ncols=min(len(lines), 5),
        frameon=False,
    )
    return figure
