"""What a leap knows of one chain of an earlier draw."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxregimes.kernels.paths.guided_paths import PathLaw, moved_to, path_law
from jaxregimes.kernels.regression import normal_wishart
from jaxregimes.kernels.regression.student_t import expected_scales
from jaxregimes.kernels.transitions.sticky_hdp import StickyHDP
from jaxregimes.models.arma.leaps.chain_view import ChainView
from jaxregimes.models.arma.leaps.values import Kernels, shape_kernels
from jaxregimes.models.arma.state import ARMAState
from jaxregimes.models.parts.regimes import Regimes
from jaxregimes.protocol import Data

_FLATTENING = 0.8  # a path is less sure than it would be given its guide's values
_LONGEST_ECHO = 40.0  # in dates


class Hints(NamedTuple):
    """What a proposal takes from its one guide, and not from the mixture of them all."""

    law: StickyHDP
    intercepts: Float[Array, " states"]
    log_precisions: Float[Array, " dates"]
    weights: Float[Array, " dates"]  # on the squared errors, before any temperature


class Guide(NamedTuple):
    regimes: Int[Array, ""]
    paths: PathLaw
    kernels: Kernels | None  # if the chain drives more coefficients than the intercept
    hints: Hints


def make_guide(view: ChainView, state: ARMAState, data: Data) -> Guide:
    equation, regimes = view.equation, state.as_regimes(view.equation.mean)
    errors, logs = equation.errors(regimes, data), equation.log_precisions(regimes)
    labels = view.labels(state.paths[view.chain], errors, data)
    story = view.story(state, labels, data)
    weights = jnp.exp(logs) * expected_scales(errors**2, logs, state.degrees)
    table = _FLATTENING * data.powers[:, None] * _fit_by_state(view, regimes, errors, weights, data)
    kernels = None
    if view.columns.any():
        base = normal_wishart.part(state.coefficients, view.columns)._replace(values=story.free)
        kernels = shape_kernels(view.terms(state, data), base, story.path, data.powers * weights)
    return Guide(
        story.path.max() + 1,
        path_law(story.path, moved_to(labels, table.T).T, data.n),
        kernels,
        Hints(story.law, moved_to(labels, state.coefficients.values[:, 0]), logs, weights),
    )


def _fit_by_state(
    view: ChainView, regimes: Regimes, errors: Array, weights: Array, data: Data
) -> Float[Array, "dates states"]:
    """Roughly the log-likelihood, were that date alone in that state."""
    equation, mean = view.equation, view.equation.mean
    logs = regimes.log_precisions[None, :]
    if not view.has_variance:
        logs = equation.log_precisions(regimes)[:, None]
    if not len(view.columns):
        return regimes.log_density(errors[:, None], logs)
    emissions = equation.emissions(regimes, data, view.chain)
    by_state = emissions.residuals
    for lag in range(mean.q):
        earlier = jnp.pad(errors, (lag + 1, 0))[: len(errors), None]
        by_state -= jnp.atleast_2d(emissions.ma[..., lag]) * earlier
    # MA terms carry another state's error on to later dates, where it costs again.
    carried = (equation.rows(regimes)[:, mean.width :] ** 2).sum(axis=1)
    repeats = 1 / jnp.maximum(1 - carried, 1 / _LONGEST_ECHO) - 1
    echoes = (repeats * weights)[:, None] * (by_state - errors[:, None]) ** 2 / 2
    return regimes.log_density(by_state, logs) - echoes
