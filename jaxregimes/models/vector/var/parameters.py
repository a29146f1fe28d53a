"""A VAR's parameters by name, and the impulse responses that follow from them."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxregimes.kernels.vector.regression import covariance_factor
from jaxregimes.models.vector.panel import ColumnUnits
from jaxregimes.models.vector.var.state import VARState

Named = dict[str, Float[Array, " #states"]]


def named_parts(
    state: VARState, units: ColumnUnits, names: list[str]
) -> tuple[Named, Named, Named]:
    """The intercepts, lags and covariance in the data's units. `ar2[a,b]` is the effect on a of b
    two dates before. An intercept is that of the series less their medians, plus its own median,
    and so stays put when the lags switch. It is for regressors at their means."""
    places, scales = range(len(names)), units.scales
    levels = units.raw(state.intercepts)
    intercepts = {f"intercept[{names[i]}]": levels[:, i] for i in places}
    lags = {
        f"ar{lag + 1}[{names[i]},{names[j]}]": state.lags[:, lag * len(names) + j, i]
        * (scales[i] / scales[j])
        for lag in range(state.lags.shape[1] // len(names))
        for i, j in itertools.product(places, places)
    }
    factors = jax.vmap(covariance_factor)(state.roots)
    covariances = factors @ factors.mT
    spreads = jnp.sqrt(jnp.diagonal(covariances, axis1=1, axis2=2))
    correlations = covariances / spreads[:, :, None] / spreads[:, None, :]
    second = {
        f"correlation[{names[i]},{names[j]}]": correlations[:, i, j]
        for i, j in itertools.combinations(places, 2)
    }
    second |= {f"variance[{names[i]}]": (scales[i] * spreads[:, i]) ** 2 for i in places}
    return intercepts, lags, second


def named_slopes(
    state: VARState, hyper: Any, names: list[str], regressors: tuple[str, ...]
) -> Named:
    """In the data's units. `x[a]` is the effect of the regressor x on a."""
    return {
        f"{regressor}[{name}]": state.slopes[:, j, i] * hyper.units.scales[i] / hyper.exog.scales[j]
        for j, regressor in enumerate(regressors)
        for i, name in enumerate(names)
    }


def responses(
    parameters: dict[str, np.ndarray], names: list[str], p: int, steps: int, orthogonal: bool
) -> Float[np.ndarray, "steps+1 draws regimes columns columns"]:
    """To a unit error, or to one standard deviation of each recursively identified shock."""

    def matrix(entry: str) -> np.ndarray:
        rows = [[parameters[entry.format(a, b)] for b in names] for a in names]
        return np.moveaxis(np.array(rows), (0, 1), (2, 3))

    spreads = np.sqrt(np.stack([parameters[f"variance[{name}]"] for name in names], axis=-1))
    impact = np.tile(np.eye(len(names)), (*spreads.shape[:2], 1, 1))
    if orthogonal:
        for i, j in itertools.combinations(range(len(names)), 2):
            impact[..., i, j] = impact[..., j, i] = parameters[
                f"correlation[{names[i]},{names[j]}]"
            ]
        impact = spreads[..., None] * np.linalg.cholesky(impact)
    lags, found = [matrix(f"ar{lag + 1}[{{}},{{}}]") for lag in range(p)], [impact]
    for _ in range(steps):
        echoes = (lag @ earlier for lag, earlier in zip(lags, found[::-1], strict=False))
        found.append(sum(echoes, 0 * impact))
    return np.stack(found)
