"""Small functions that models and engines share."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray


def delegate(holder: str, member: Any) -> Any:
    """In a class body: a method or property of the protocol, passed on to its `holder`."""
    if isinstance(member, property):
        return property(operator.attrgetter(f"{holder}.{member.fget.__name__}"))  # type: ignore[union-attr]

    @functools.wraps(member, updated=())
    def method(self: Any, *arguments: Any, **options: Any) -> Any:
        return getattr(getattr(self, holder), member.__name__)(*arguments, **options)

    return method


def log_density(law: Any, value: Array) -> Array:
    """Under a NumPyro distribution; minus infinity outside its support, as at a count of 2.5."""
    typed = value.astype(int) if law.support.is_discrete else value
    return jnp.where(law.support(value), law.log_prob(typed), -jnp.inf)


def propose_like(
    key: PRNGKeyArray,
    examples: Float[Array, "size guides"],
    given: Float[Array, " size"],
    draw: Bool[Array, ""],
) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
    """Independent normal values spread as the examples are, or else those `given`, and their log
    densities."""
    mean, spread = examples.mean(axis=1), examples.std(axis=1) + jnp.finfo(given.dtype).eps
    values = jnp.where(draw, mean + spread * jax.random.normal(key, mean.shape), given)
    return values, jax.scipy.stats.norm.logpdf(values, mean, spread)


def side_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key for an optional move, apart from any that splitting or sampling from `key` uses."""
    return jax.random.fold_in(key, 2**30)


def tempered(logs: Array, powers: Array) -> Array:
    """Zero at a power of zero, even for what is impossible."""
    return jnp.where(powers > 0, powers * logs, 0.0)
