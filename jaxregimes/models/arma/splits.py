"""Splits and merges of an infinite ARMA's regimes, in each of its chains."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxregimes.kernels.jumps.hdp_split_merge import Effort, Partition, split_or_merge_regimes
from jaxregimes.kernels.numerics.small import select
from jaxregimes.kernels.numerics.stages import in_own_kernel
from jaxregimes.kernels.regression import normal_wishart
from jaxregimes.models.arma.fitters import mean_fitter, variance_fitter
from jaxregimes.models.arma.state import ARMAHyper, ARMAState
from jaxregimes.models.parts.equation import Equation
from jaxregimes.protocol import Data, Rates

# Coefficients mostly break for good, and are costly to fit. Variances come and go, and are cheap.
_MEAN_EFFORT = Effort(attempts=1, cut_share=0.75, most_rounds=2)
_VARIANCE_EFFORT = Effort(attempts=3, cut_share=0.2, most_rounds=3)


@dataclass(frozen=True)
class RegimeSplits:
    mean_effort: Effort = _MEAN_EFFORT
    variance_effort: Effort = _VARIANCE_EFFORT

    def apply(
        self,
        key: PRNGKeyArray,
        equation: Equation,
        state: ARMAState,
        data: Data,
        hyper: ARMAHyper,
    ) -> tuple[ARMAState, Data, Rates]:
        """The transition matrices and the empty regimes must be redrawn afterwards. The data come
        back with Student-t scales that are valid again."""
        rates = {}
        for chain, group in enumerate(equation.layout.groups):
            effort = self.mean_effort if chain in equation.layout.blocks else self.variance_effort
            keys = jax.random.split(jax.random.fold_in(key, chain), effort.attempts + 1)
            scales_key, attempt_keys = keys[0], keys[1:]
            attempts = partial(_attempts, equation, chain, effort, data, hyper)
            state, rates[f"{group}_split"] = in_own_kernel(attempts, attempt_keys, state)
            if chain not in equation.layout.blocks:
                data = equation.with_scales(scales_key, state.as_regimes(equation.mean), data)
        return state, data, rates


def _attempts(
    equation: Equation,
    chain: int,
    effort: Effort,
    data: Data,
    hyper: ARMAHyper,
    keys: PRNGKeyArray,
    state: ARMAState,
) -> tuple[ARMAState, Array]:
    """The state after an attempt with each key, and the share of them accepted."""
    mean, transitions = equation.mean, equation.transitions
    shape, rate = state.precision_prior(hyper)
    regimes, columns = state.as_regimes(mean), equation.layout.columns(chain)
    free, logs = state.coefficients.values, state.precisions.logs
    has_variance = equation.layout.variance_owner == chain
    if len(columns):
        base = normal_wishart.part(state.coefficients, columns)
        given = None if has_variance else equation.log_precisions(regimes)
        rows = equation.rows(regimes)
        fitter = mean_fitter(mean, base, columns, rows, data, given, shape, rate)
    else:
        errors = equation.errors(regimes, data)
        fitter = variance_fitter(errors, data, shape, rate, state.degrees)

    def log_target(values: Array, path: Array, occupied: Array) -> Array:
        linked = transitions.log_linked(regimes, chain, path, data)
        return fitter.log_target(values, path, occupied) + linked

    values = jnp.column_stack([free[:, columns], logs]) if has_variance else free[:, columns]

    def attempt(current: Partition, key: PRNGKeyArray) -> tuple[Partition, Array]:
        return split_or_merge_regimes(
            key,
            current,
            select(state.laws, chain),
            data.n,
            fitter._replace(log_target=log_target),
            effort,
            transitions.exempt(regimes, chain),
        )

    (path, values), accepted = lax.scan(attempt, Partition(state.paths[chain], values), keys)
    places = np.full(mean.size, -1)
    places[columns] = np.arange(len(columns))
    if len(columns):
        free = jnp.where(places[None] >= 0, values[:, places], free)
    return state._replace(
        paths=state.paths.at[chain].set(path),
        coefficients=state.coefficients._replace(values=free),
        precisions=state.precisions._replace(logs=values[:, -1] if has_variance else logs),
    ), accepted.mean(dtype=float)
