"""The errors of an ARMA along a given path, and their Gauss-Newton derivatives."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxregimes.distributions.formulas import push
from jaxregimes.kernels.metropolis.manifold_mala import Geometry
from jaxregimes.kernels.numerics.forms import Affine
from jaxregimes.kernels.numerics.loops import forwards, put
from jaxregimes.kernels.numerics.recursions import add_up, running_total, tabulate
from jaxregimes.kernels.numerics.small import computed_once
from jaxregimes.runtime.lanes import is_vmapped


def arma_errors(
    residuals: Float[Array, " dates"], ma: Float[Array, "dates q"], n: Int[Array, ""] | int
) -> Float[Array, " dates"]:
    """Take the MA terms out of the first `n` residuals from the autoregression."""
    if ma.shape[1] == 0:
        return residuals

    def step(t: Array, earlier: Array) -> tuple[Array, Array]:
        error = residuals[t] - (ma[t] * earlier).sum()
        return push(error, earlier), error

    return tabulate(step, jnp.zeros_like(ma[0]), n, jnp.zeros_like(residuals), Affine())[1]


def latest_errors(errors: Float[Array, " dates"], n: Int[Array, ""], q: int) -> Float[Array, " q"]:
    """The `q` errors before date `n`, latest first; those before the sample are zero."""
    dates = n - 1 - jnp.arange(q)
    return jnp.where(dates >= 0, errors[dates], 0.0)


def error_gram(
    direct: Callable[[Array, Array], Float[Array, " size"]],
    size: int,
    ma: Float[Array, "dates q"],
    weights: Float[Array, " dates"],
    n: Int[Array, ""] | int,
) -> Float[Array, "size size"]:
    """The weighted Gram matrix of several columns, once each has had the MA terms taken out.
    `direct` gives a date's row before that, from the date and the columns' earlier errors."""

    def step(t: Array, earlier: Array) -> tuple[Array, Array]:
        row = direct(t, earlier) - (earlier * ma[t][None, :]).sum(axis=1)
        return push(row, earlier), weights[t] * row[:, None] * row[None, :]

    dates, q = ma.shape
    return add_up(step, jnp.zeros((size, q)), n, dates, jnp.zeros((size, size)), Affine())


def regime_geometry(
    coefficients: Float[Array, " size"],
    inside: Bool[Array, "#dates #size"],
    others: Float[Array, "#dates size"],
    y: Float[Array, " dates"],
    regressors: Float[Array, "dates size-q"],
    weights: Float[Array, " dates"],
    n: Int[Array, ""] | int,
) -> Geometry:
    """-sum(weights * errors^2) / 2 as a function of coefficients, each in force where `inside`.

    `others` are in force elsewhere, where the errors move too, through the MA terms. `weights`
    must be zero from `n` on. One pass, O(n size^2).
    """
    width, q = regressors.shape[1], len(coefficients) - regressors.shape[1]
    inside = jnp.broadcast_to(inside, (len(y), len(coefficients)))
    terms = jnp.where(inside, coefficients[None, :], others)
    residuals = y - (regressors * terms[:, :width]).sum(axis=1)
    own = jnp.where(inside[:, :width], regressors, 0.0)
    if q == 0:
        columns = computed_once(own.T)  # so that the sums run along the dates
        weighted = weights[None] * columns
        return Geometry(
            -(weights * residuals**2).sum() / 2,
            (weighted * residuals[None]).sum(axis=1),
            (weighted[:, None] * columns[None]).sum(axis=2),
        )

    # Column 0 is the error and the others minus its derivatives: all obey the same recursion.
    def direct(t: Array, earlier: Array) -> Array:
        lagged = jnp.where(inside[t, width:], earlier[0], 0.0)
        return jnp.concatenate([residuals[t][None], own[t], lagged])

    gram = error_gram(direct, 1 + width + q, terms[:, width:], weights, n)
    return Geometry(-gram[0, 0] / 2, gram[0, 1:], gram[1:, 1:])


def running_scores(
    levels: Float[Array, "states size+1"],
    path: Int[Array, " dates"],
    y: Float[Array, " dates"],
    regressors: Float[Array, "dates size-q"],
    powers: Float[Array, " dates"],
    n: Int[Array, ""] | int,
    scales: Float[Array, " dates"] | None = None,
) -> tuple[Float[Array, ""], Float[Array, "1+dates 2 size+1"]]:
    """The tempered log-likelihood, and running sums of each date's slope and information for a
    lasting shift in each parameter. `levels` holds each state's terms and then its variance, and
    `scales` any factors on the squared errors."""
    (dates, width), size = regressors.shape, levels.shape[1]
    precisions, log_variances = 1 / levels[:, -1], jnp.log(levels[:, -1])
    padded, places = jnp.pad(regressors, ((0, 0), (0, size - width))), np.arange(size)
    last = places == size - 1

    def one_date(t: Array, earlier: tuple[Array, ...]) -> tuple[tuple, tuple[Array, ...]]:
        """A row holds minus the error's derivatives in the terms, and then the error. It is put
        together with masks, since joining short arrays would double the time."""
        terms, precision = levels[path[t]], precisions[path[t]]
        row = padded[t] + last * (y[t] - (terms[:width] * regressors[t]).sum())
        for place, before in enumerate(earlier, width):
            row += (places == place) * before[-1] - terms[place] * before
        scaled = row if scales is None else row * jnp.sqrt(scales[t])
        squared, weight = precision * scaled[-1] ** 2, powers[t] * precision
        slope = weight * jnp.where(last, (squared - 1) / 2, scaled[-1] * scaled)
        information = weight * jnp.where(last, precision / 2, scaled**2)
        gain = -powers[t] * (squared + log_variances[path[t]]) / 2
        return (row, *earlier)[:-1], (gain, slope, information)

    zeros, sums = jnp.zeros(size), jnp.zeros((dates + 1, 2, size))
    first = (zeros,) * (size - 1 - width)
    if is_vmapped():
        blank = (jnp.zeros(dates), sums[1:, 0], sums[1:, 1])
        gains, *scores = tabulate(one_date, first, n, blank, Affine())[1]
        running = running_total(jnp.stack(scores, axis=1))
        return gains.sum(), sums.at[1:].set(running * (jnp.arange(dates) < n)[:, None, None])

    def step(t: Array, carry: tuple) -> tuple:
        earlier, totals, sums = carry
        earlier, terms = one_date(t, earlier)
        totals = tuple(total + term for total, term in zip(totals, terms, strict=True))
        return earlier, totals, put(sums, t + 1, jnp.stack(totals[1:]))

    _, totals, sums = forwards(n, step, (first, (jnp.zeros(()), zeros, zeros), sums))
    return totals[0], sums
