"""An exact joint draw of the missing values of a normal ARMA."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxregimes.kernels.numerics.forms import Affine
from jaxregimes.kernels.numerics.recursions import tabulate
from jaxregimes.kernels.numerics.small import product, vector_matrix


def draw_missing(
    normals: Float[Array, " dates"],
    terms: Float[Array, "dates 1+p+q"],
    weights: Float[Array, " dates"],
    y: Float[Array, " dates"],
    missing: Bool[Array, " dates"],
    presample: Float[Array, " p"],
    n: Int[Array, ""] | int,
) -> Float[Array, " dates"]:
    """`y` with its missing values drawn from exp(-sum(weights * errors^2) / 2); O(n (p + q)^3).

    What later dates cost is a quadratic form in the memory: a one, then the latest values and
    errors. A backward pass finds it, and so each error's law given the memory before it.
    """
    p, size = len(presample), terms.shape[1]
    shift, takes_value, takes_error = np.eye(size, k=-1), np.zeros(size), np.zeros(size)
    takes_value[1 : 1 + min(p, 1)], takes_error[1 + p : 2 + p] = 1, 1
    shift[takes_value + takes_error > 0], shift[0, 0] = 0, 1
    loading, one = jnp.asarray(takes_value + takes_error), jnp.eye(size)[0]

    def onward(t: Array) -> Array:
        return terms[t][None, :] * takes_value[:, None] + shift

    def backward(t: Array, cost: Array) -> tuple[Array, Array]:
        pulled = vector_matrix(loading, cost)
        precision = weights[t] + (pulled * loading).sum()
        free = -vector_matrix(pulled, onward(t)) / precision
        error = jnp.where(missing[t], free, y[t] * one - terms[t])
        step = onward(t) + loading[:, None] * error[None, :]
        cost = product(step.T, product(cost, step)) + weights[t] * error[:, None] * error[None, :]
        spread = jnp.where(missing[t], lax.rsqrt(precision), 0.0)
        return cost * (1 - one[:, None] * one[None, :]), jnp.append(error, spread)

    blank = jnp.zeros((len(y), size + 1))
    laws = tabulate(backward, jnp.zeros((size, size)), n, blank, reverse=True)[1]

    def forward(t: Array, memory: Array) -> tuple[Array, Array]:
        error = (laws[t, :-1] * memory).sum() + laws[t, -1] * normals[t]
        value = (terms[t] * memory).sum() + error
        return vector_matrix(memory, onward(t).T) + loading * error, value

    memory = jnp.concatenate([jnp.ones(1), presample[::-1], jnp.zeros(size - 1 - p)])
    return jnp.where(missing, tabulate(forward, memory, n, y, Affine())[1], y)
