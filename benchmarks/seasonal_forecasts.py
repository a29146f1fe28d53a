"""Backtests of seasonal series against statsmodels' SARIMAX, by mean CRPS on the last 30%."""

import sys
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats

import jaxregimes as rg
from benchmarks.common import report

HORIZONS, START = (1, 12), 0.7
SEASONAL_ORDER = (0, 1, 1, 12)
REFIT_EVERY = 24  # of SARIMAX's parameters; its state is filtered on every date
WINDOW = 180


def co2():
    return sm.datasets.co2.load_pandas().data["co2"].resample("MS").mean()


def elnino():
    values = sm.datasets.elnino.load_pandas().data.drop(columns="YEAR").to_numpy().ravel()
    return pd.Series(values, pd.date_range("1950", periods=len(values), freq="MS"))


CASES = {"co2": (co2, (1, 1, 1), {"trend": True}), "elnino": (elnino, (1, 0, 1), {})}


def sarimax_crps(y, order):
    values, first, scores = y.to_numpy(), int(START * len(y)), {h: [] for h in HORIZONS}
    for origin in range(first, len(y)):
        model = sm.tsa.SARIMAX(values[:origin], order=order, seasonal_order=SEASONAL_ORDER)
        if (origin - first) % REFIT_EVERY == 0:
            parameters = model.fit(disp=False, maxiter=200).params
        forecast = model.filter(parameters, cov_type="none").get_forecast(max(HORIZONS))
        for h in (h for h in HORIZONS if origin + h <= len(y)):
            sd = forecast.se_mean[h - 1]
            z = (values[origin + h - 1] - forecast.predicted_mean[h - 1]) / sd
            shape = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
            scores[h].append(sd * shape)
    return {h: np.mean(own) for h, own in scores.items()}


def main(names):
    warnings.simplefilter("ignore")
    for name in names or CASES:
        load, order, options = CASES[name]
        theirs = sarimax_crps(y := load(), order)
        for h in HORIZONS:
            report(f"{name}, horizon {h}: CRPS of SARIMAX{order}{SEASONAL_ORDER}", theirs[h])
        models = {
            "ARMA": rg.ARMA(season="auto", **options),
            "InfiniteARMA": rg.InfiniteARMA(season="auto", **options),
            "Segments": rg.Segments(season="auto"),
        }
        plan = {"start": START, "horizons": HORIZONS, "particles": 256}
        recent = {f"ARMA on {WINDOW} months": models["ARMA"]}
        results = [
            rg.backtest(models, y, **plan),
            rg.backtest(recent, y, window=WINDOW, refit_every=REFIT_EVERY, **plan),
        ]
        for (model, h), ours in pd.concat(r.scores()["crps"] for r in results).items():
            report(f"{name}, horizon {h}: {model} / SARIMAX", ours / theirs[h], at_most=1)


if __name__ == "__main__":
    main(sys.argv[1:])
