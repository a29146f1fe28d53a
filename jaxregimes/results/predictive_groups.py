"""ArviZ's `log_likelihood` and `posterior_predictive`, from a stated share of the draws."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Int

from jaxregimes.inference.posterior import Posterior
from jaxregimes.protocol import Data, Model
from jaxregimes.results.checks.residuals import predictions, spaced

if TYPE_CHECKING:
    import xarray as xr

_DRAWS, _VALUES, _FEWEST = 1000, 1_000_000, 100  # at most this many draws, and draws x dates
_MOST_VALUES = 20_000_000  # which outranks the fewest draws
# ArviZ compares models only on the same dates, so all with up to this many lags start alike.
_SKIPPED = 4


def kept_draws(posterior: Posterior, dates: int) -> Int[np.ndarray, " kept"]:
    """Evenly spaced, and the same in each chain."""
    chains, draws = posterior.shape
    wanted = min(_DRAWS, max(_VALUES // dates, _FEWEST), _MOST_VALUES // dates)
    return spaced(draws, max(wanted // chains, 1))


def pooled_places(posterior: Posterior, kept: np.ndarray) -> Int[np.ndarray, "chain kept"]:
    chains, draws = posterior.shape
    return draws * np.arange(chains)[:, None] + kept


def predictive_groups(
    model: Model, posterior: Posterior, data: Data, series: Any
) -> "dict[str, xr.Dataset]":
    import xarray as xr

    y, lags, kept = series.to_numpy(), model.lags, kept_draws(posterior, len(series))
    places = pooled_places(posterior, kept)
    found = predictions(model, posterior, data, places.ravel())
    logs, values = found.log_density, found.replicate
    values = np.concatenate([np.broadcast_to(y[:lags], (places.size, *y[:lags].shape)), values], 1)
    scored = np.flatnonzero(~np.isnan(y).reshape(len(y), -1).any(axis=1))
    scored = scored[scored >= max(lags, _SKIPPED)]

    def group(table: np.ndarray, dates: Any) -> "xr.Dataset":
        axes = ("chain", "draw", "time", "column")[: table.ndim + 1]
        return xr.Dataset(
            {"y": (axes, table.reshape(*places.shape, *table.shape[1:]))},
            {"chain": np.arange(len(places)), "draw": kept, "time": dates.rename("time")},
            {"inference_library": "jaxregimes"},
        )

    return {
        "log_likelihood": group(logs[:, scored - lags], series.index[scored]),
        "posterior_predictive": group(values, series.index),
    }
