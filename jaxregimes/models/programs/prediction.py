"""A program's law of each date given those before it, whatever distribution it observes."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import MultivariateNormal, Normal

from jaxregimes.kernels.numerics.small import pick
from jaxregimes.kernels.prediction.chain_pair import predict_states, summed_chains
from jaxregimes.models.parts.chains import Law
from jaxregimes.models.programs.observations import Memory, Observation, Paths, draw_from, exog_rows
from jaxregimes.models.programs.outline import bare
from jaxregimes.protocol import Data, Prediction, log_density

_SAMPLES = 31  # from a law that has no distribution function, or no mean


def predict(
    key: PRNGKeyArray, observation: Observation, paths: Paths, laws: Sequence[Law], data: Data
) -> Prediction:
    """For several series, all but the density are of each column alone."""
    chains, (choice_key, value_key) = summed_chains(len(laws)), jax.random.split(key)
    cells = jnp.indices([observation.chains[c].states for c in chains]).reshape(len(chains), -1).T

    def on_date(row: tuple[PRNGKeyArray, Array, Memory, Array | None, Array]) -> Prediction:
        key, states, memory, regressors, value = row

        def in_cell(cell: Array) -> Prediction:
            given = states.at[jnp.array(chains)].set(cell.astype(states.dtype))
            return _of_law(key, observation.law(given, memory, regressors), value)

        return jax.vmap(in_cell)(cells)

    keys, exog = jax.random.split(value_key, data.capacity), exog_rows(data, 0, data.capacity)
    rows = (keys, paths.T, observation.memories(paths, data), exog, data.y)
    each = lax.map(on_date, rows, batch_size=data.capacity if data.capacity <= 1024 else 256)
    logs = jnp.where(jnp.isnan(each.log_density), -jnp.inf, each.log_density)
    initials, moves = zip(
        *((laws[c].log_initial, laws[c].log_transition) for c in chains), strict=True
    )
    weights = predict_states(initials, moves, logs, data.n)

    def average(values: Array) -> Array:
        shares = weights.reshape(weights.shape + (1,) * (values.ndim - 2))
        return jnp.where(jnp.isfinite(values), shares * values, 0.0).sum(axis=1)

    chosen = jax.vmap(pick)(jax.random.uniform(choice_key, (data.capacity,)), weights)
    return Prediction(
        logsumexp(logs + jnp.log(weights), axis=1),
        average(each.mean),
        average(each.below),
        average(each.above),
        each.replicate[jnp.arange(data.capacity), chosen],
    )


def _of_law(key: PRNGKeyArray, law: Any, value: Array) -> Prediction:
    density, margins = log_density(law, value), bare(law)
    if isinstance(margins, MultivariateNormal):
        margins = Normal(margins.mean, jnp.sqrt(margins.variance))
    mean = _if_implemented(lambda: margins.mean)
    tails = None if margins.event_shape else _if_implemented(lambda: _tails(margins, value))
    count = _SAMPLES if mean is None or tails is None else 1
    samples = draw_from(law, key, (count,))
    if tails is None:  # the value's rank among the samples, in which it ties with itself
        tails = tuple(side.sum(axis=0) / (count + 1) for side in (samples < value, samples > value))
    mean = samples.mean(axis=0) if mean is None else jnp.broadcast_to(mean, value.shape)
    # A Cauchy law, say, has a centre but no mean.
    mean = jnp.where(jnp.isfinite(mean), mean, getattr(margins, "loc", samples[0]))
    below, above = tails
    return Prediction(density, mean.astype(float), below, above, samples[0])


def _tails(law: Any, value: Array) -> tuple[Array, Array]:
    at_most, least = law.cdf(value), jnp.finfo(value.dtype).eps
    tie = jnp.exp(law.log_prob(value.astype(int))) if law.support.is_discrete else 0.0
    return jnp.maximum(at_most - tie, least), jnp.maximum(1 - at_most, least)


def _if_implemented(work: Any) -> Any:
    try:
        return work()
    except (NotImplementedError, ImportError):  # some need TensorFlow Probability
        return None
