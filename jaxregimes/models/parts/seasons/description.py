"""A draw's level, slope and season, which it holds partly as coefficients of its ARMA."""

from collections import OrderedDict
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxregimes.kernels.numerics.small import membership
from jaxregimes.models.parts.regimes import constant_group
from jaxregimes.models.parts.seasons.terms import TREND, TimeTerms
from jaxregimes.protocol import CONSTANT, Data, Description, Group

Path = Float[Array, " capacity"]
_LEAST_REVERSION = 1e-6


def by_date(found: Description) -> dict[str, Path]:
    """Each parameter's value on each date."""
    return found.paths | {
        name: values[group.path if group.rows is None else group.rows]
        for group in found.groups.values()
        for name, values in group.parameters.items()
    }


def components(
    terms: TimeTerms,
    basis: Float[Array, "capacity columns"],
    coefficients: Float[Array, " columns"],
    by_date: dict[str, Path],
    units: Any,
    lags: int,
) -> dict[str, Path]:
    """The line and the pattern that the series would settle on, were each date's regime to last.

    `by_date` has the ARMA's parameters, and its `long_run_mean` is at the centres of the
    regressors' `units`. A series that has no such mean has no `level`.
    """
    ar = [by_date[f"ar{lag + 1}"] for lag in range(lags if terms.regressors else 0)]
    reversion = 1 - sum(ar, jnp.zeros(len(basis)))
    reversion = jnp.where(jnp.abs(reversion) < _LEAST_REVERSION, _LEAST_REVERSION, reversion)
    level, found = by_date.get("long_run_mean", 0.0), {}
    for place, name in enumerate(terms.regressors):
        level -= by_date[name] * units.centres[place] / reversion
    if terms.trend:
        own = by_date[TREND] / reversion if terms.trend_switches else 0 * reversion
        delay = sum(((lag + 1) * term for lag, term in enumerate(ar)), 0 * own) / reversion
        found["slope"] = coefficients[0] + own
        level += found["slope"] * basis[:, 0] - own * delay
    if terms.waves:
        waves = slice(int(terms.trend), None)
        found["season"] = basis[:, waves] @ coefficients[waves]
        if terms.season_switches:
            found["season"] += _steady_waves(terms, by_date, ar)
    return {"level": jnp.asarray(level)} | found if "long_run_mean" in by_date else found


def _steady_waves(terms: TimeTerms, by_date: dict[str, Path], ar: list[Path]) -> Path:
    """A wave that drives an autoregression comes out divided by its polynomial."""
    frequencies, phases = np.array(terms.waves).T
    sizes = jnp.column_stack([by_date[name] for name in terms.wave_names])
    turn = 2j * np.pi * frequencies[None]
    inputs = jnp.exp(turn * (len(ar) + jnp.arange(len(sizes)))[:, None] - 1j * phases[None])
    echoes = sum(term[:, None] * np.exp(-turn * (lag + 1)) for lag, term in enumerate(ar))
    return (sizes * (inputs / (1 - echoes)).real).sum(axis=1)


def restate(
    inner: Description,
    terms: TimeTerms,
    found: dict[str, Path],
    data: Data,
    kept: str | None = None,
    suffix: str = "",
) -> Description:
    """With a `slope` and a `season_size` in place of the coefficients behind them. A trend also
    replaces the `long_run_mean`, unless that is to be `kept`."""
    constants = OrderedDict()
    if terms.trend and not terms.trend_switches:
        constants[f"slope{suffix}"] = found["slope"][:1]
    if terms.waves and not terms.season_switches:
        size = jnp.sqrt(_average(found["season"] ** 2, data.observed[None]))
        constants[f"season_size{suffix}"] = size
    groups = OrderedDict(
        (name, _restated(group, terms, found, data, kept)) for name, group in inner.groups.items()
    )
    if CONSTANT in groups:
        constants.update(groups[CONSTANT].parameters)
    if constants:
        groups[CONSTANT] = constant_group(data, constants)
    paths = OrderedDict((name + suffix, path) for name, path in found.items() if name != "slope")
    paths.update((name, path) for name, path in inner.paths.items() if name != "long_run_mean")
    return Description(groups, inner.scalars, paths)


def _restated(
    group: Group, terms: TimeTerms, found: dict[str, Path], data: Data, kept: str | None
) -> Group:
    """A regime's slope is its dates' average, since another chain may drive the AR terms."""
    rows = group.path if group.rows is None else group.rows
    held = membership(rows, data.observed, len(group.active))
    parameters = OrderedDict()
    for name, values in group.parameters.items():
        if name == TREND:
            parameters["slope"] = _average(found["slope"], held)
        elif name in terms.wave_names:
            parameters["season_size"] = jnp.sqrt(_average(found["season"] ** 2, held))
        elif name != "long_run_mean" or name == kept or not terms.trend:
            parameters[name] = values
    return group._replace(parameters=parameters)


def _average(path: Path, held: Array) -> Float[Array, " states"]:
    return jnp.where(held, path[None], 0.0).sum(axis=1) / jnp.maximum(held.sum(axis=1), 1)
