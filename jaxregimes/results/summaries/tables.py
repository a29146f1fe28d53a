"""Label-free summaries, laid out as pandas and xarray objects."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxregimes.errors import InputError, check_number
from jaxregimes.results.summaries.draws import GroupDraws
from jaxregimes.results.summaries.relabel import Regimes, impulse_responses
from jaxregimes.runtime.lazy import lazy

if TYPE_CHECKING:
    import xarray as xr
else:
    xr = lazy("xarray")

_LEVELS = [0.05, 0.5, 0.95]


def count_table(
    counts: pd.DataFrame, weights: np.ndarray, most: int, joint: bool
) -> pd.DataFrame | pd.Series:
    if joint:
        shares = pd.Series(weights, pd.MultiIndex.from_frame(counts), name="probability")
        return shares.groupby(list(counts.columns)).sum().sort_values(ascending=False)
    columns = {group: np.bincount(counts[group], weights, most + 1)[1:] for group in counts}
    return pd.DataFrame(columns, pd.RangeIndex(1, most + 1, name="regimes"))


def count_weights(
    fitted: np.ndarray | None, wanted: Sequence[float], counts: np.ndarray
) -> np.ndarray:
    """Importance weights that swap one prior on the number of regimes for another."""
    if fitted is None:
        raise InputError("Only ReversibleJumpHMM has a prior on the number of regimes to replace.")
    new = np.array(
        [check_number("A prior weight", w, 0, closed=True) for w in np.ravel(wanted).tolist()]
    )
    if len(new) != len(fitted):
        raise InputError(f"Give a prior weight for each number of regimes from 1 to {len(fitted)}.")
    if not new[counts - 1].any():
        raise InputError("That prior rules out every number of regimes that the run visited.")
    return new[counts - 1] / fitted[counts - 1]


def configurations(groups: dict[str, GroupDraws]) -> pd.Series:
    counts = np.column_stack([group.counts for group in groups.values()])
    names = pd.Series(["{" + ",".join(map(str, row)) + "}" for row in counts])
    shares = names.value_counts(normalize=True).rename("probability")
    return shares.rename_axis("{" + ",".join(groups) + "}")


def regime_table(relabelled: dict[str, Regimes]) -> pd.DataFrame:
    rows = {
        (name, regime + 1, parameter): (draws.mean(), draws.std(), *np.quantile(draws, _LEVELS))
        for name, regimes in relabelled.items()
        for parameter, values in regimes.parameters().items()
        for regime, draws in enumerate(values.T)
    }
    index = pd.MultiIndex.from_tuples(rows, names=["group", "regime", "parameter"])
    table = pd.DataFrame(list(rows.values()), index, ["mean", "sd", "5%", "50%", "95%"])
    return table.sort_index(level=["group", "regime"], sort_remaining=False)


def transition_table(relabelled: dict[str, Regimes]) -> pd.DataFrame:
    matrices = {}
    for name, regimes in relabelled.items():
        if regimes.draws.transition is None:
            raise InputError("This model's regimes have no transition matrix of their own.")
        states, numbers = regimes.states, range(1, regimes.states.shape[1] + 1)
        draws = np.arange(len(states))[:, None, None]
        mean = regimes.draws.transition[draws, states[:, :, None], states[:, None, :]].mean(axis=0)
        matrices[name] = pd.DataFrame(mean, numbers, numbers)
    table = pd.concat(matrices, names=["group", "from"]).fillna(0.0).rename_axis(columns="to")
    return table.droplevel("group") if len(matrices) == 1 else table


def response_array(
    regimes: Regimes, constants: dict[str, np.ndarray], horizon: int
) -> "xr.DataArray":
    shared = {
        name: values[regimes.chosen] + 0 * regimes.states for name, values in constants.items()
    }
    bands = np.quantile(impulse_responses(regimes.parameters() | shared, horizon), _LEVELS, axis=1)
    axes = {"step": range(horizon + 1), "regime": range(1, bands.shape[2] + 1), "quantile": _LEVELS}
    return xr.DataArray(np.moveaxis(bands, 0, -1), axes, list(axes), name="response")


def with_averages(regimes: Regimes, others: list[GroupDraws]) -> dict[str, np.ndarray]:
    """The regimes' parameters, and those of other groups as their averages over the dates."""
    named = regimes.parameters()
    for group in (other.subset(regimes.chosen) for other in others):
        shares = group.occupancy / group.paths.shape[1]
        for name, values in group.parameters.items():
            named[name] = (shares * values).sum(axis=1, keepdims=True) + 0 * regimes.states
    return named


def vector_response_array(responses: np.ndarray, columns: pd.Index) -> "xr.DataArray":
    bands = np.moveaxis(np.quantile(responses, _LEVELS, axis=1), 0, -1)
    axes = {"step": range(len(bands)), "regime": range(1, bands.shape[1] + 1)}
    names = {"response": list(columns), "shock": list(columns), "quantile": _LEVELS}
    return xr.DataArray(bands, axes | names, [*axes, *names], name="effect")


def cell_table(filled: np.ndarray, frame: pd.DataFrame) -> pd.DataFrame:
    """`filled` has, for each draw, a row for each date with any value missing."""
    gapped = frame[frame.isna().any(axis=1)]
    rows, places = np.nonzero(gapped.isna().to_numpy())
    table = gap_table(filled[:, rows, places], gapped.index[rows])
    table.insert(0, "series", frame.columns[places])
    return table


def gap_table(draws: np.ndarray, dates: pd.Index) -> pd.DataFrame:
    columns = [draws.mean(axis=0), draws.std(axis=0), *np.quantile(draws, _LEVELS, axis=0)]
    return pd.DataFrame(np.column_stack(columns), dates, ["mean", "sd", "5%", "50%", "95%"])
