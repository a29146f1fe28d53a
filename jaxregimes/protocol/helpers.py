"""Small functions that models and engines share."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray


def log_density(law: Any, value: Array) -> Array:
    """Under a NumPyro distribution; minus infinity outside its support, as at a count of 2.5."""
    typed = value.astype(int) if law.support.is_discrete else value
    return jnp.where(law.support(value), law.log_prob(typed), -jnp.inf)


def side_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key for an optional move, apart from any that splitting or sampling from `key` uses."""
    return jax.random.fold_in(key, 2**30)


def tempered(logs: Array, powers: Array) -> Array:
    """Zero at a power of zero, even for what is impossible."""
    return jnp.where(powers > 0, powers * logs, 0.0)
