"""An exact draw of a normal path whose precision is banded."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxregimes.distributions.formulas import push
from jaxregimes.kernels.numerics.forms import Affine
from jaxregimes.kernels.numerics.recursions import tabulate
from jaxregimes.protocol import Count


def draw_banded(
    normals: Float[Array, " dates"],
    pulls: Float[Array, "dates window"],
    precisions: Float[Array, "dates window window"],
    n: Count,
) -> Float[Array, " dates"]:
    """From the product over dates of exp(pull x - x' precision x / 2), where x is a date's value
    and those before it, latest first, with zeros before the sample; O(n window^2).

    A backward pass integrates out the latest value of each window in turn, which leaves its law
    given the rest.
    """
    dates, window = pulls.shape

    def backward(t: Array, later: tuple[Array, Array]) -> tuple[tuple, Array]:
        pull = pulls[t] + jnp.pad(later[0], (0, 1))
        precision = precisions[t] + jnp.pad(later[1], ((0, 1), (0, 1)))
        own, links = precision[0, 0], precision[0, 1:] / precision[0, 0]
        rest = (pull[1:] - pull[0] * links, precision[1:, 1:] - own * jnp.outer(links, links))
        return rest, jnp.append(pull[0] / own + normals[t] / jnp.sqrt(own), -links)

    none = (jnp.zeros(window - 1), jnp.zeros((window - 1, window - 1)))
    laws = tabulate(backward, none, n, jnp.zeros((dates, window)), reverse=True)[1]

    def forward(t: Array, earlier: Array) -> tuple[Array, Array]:
        value = laws[t, 0] + (laws[t, 1:] * earlier).sum()
        return push(value, earlier), value

    return tabulate(forward, jnp.zeros(window - 1), n, jnp.zeros(dates), Affine())[1]
