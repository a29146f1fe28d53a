"""What the tests of the ARMA models share."""

import jax.numpy as jnp
import numpy as np

import jaxregimes as rg

NINE_POINTS = [0.3, 0.9, 0.1, 0.6, -2.4, 2.9, -1.7, 0.8, 0.4]


def lively_prior(chain):
    """Frequent switches and moderate values, so that a joint-distribution test has power."""
    return rg.ARMAPrior(
        location=0.0,
        scale=1.5,
        mean_variance=0.5,
        spread=12.0,
        extra_degrees=4.0,
        shape_minimum=1.5,
        rate_minimum=0.5,
        rate_shape=3.0,
        rate_scale=0.5,
        mean_chain=chain,
        variance_chain=chain,
    )


def arma_statistics(sites):
    """Bounded functions of each site, and of how the series depends on them."""
    y, values = sites["y"], {}
    for name, site in sites.items():
        if name.endswith("_path"):
            values[f"{name} switches"] = (site[1:] != site[:-1]).mean()
            values[f"{name} returns"] = site[0] == site[-1]
            if (matrix := sites.get(name.replace("path", "transition"))) is not None:
                values[f"{name} first move"] = matrix[site[0], site[1]]
                values[f"{name} last move"] = matrix[site[-2], site[-1]]
        elif site.size:
            squashed = jnp.arctan(site).ravel()
            values |= {name: squashed[-1], f"{name} size": (squashed**2).mean()}
    residual = y - sites["intercept"]
    if "ar1" in sites:
        residual -= sites["ar1"] * jnp.append(0.0, y[:-1])
    standardised = jnp.arctan(residual / jnp.sqrt(sites["variance"]))
    values["fit"] = (standardised**2).mean()
    if "ma1" in sites:
        values["MA fit"] = (sites["ma1"][1:] * standardised[1:] * standardised[:-1]).mean()
    return values


def simulate_arma(seed, n, intercept=0.0, ar=0.0, ma=0.0, variance=1.0):
    """An ARMA(1,1) by a plain loop, independent of the package; parameters may vary by date."""
    rows = np.broadcast_arrays(np.zeros(n), intercept, ar, ma, variance)[1:]
    noise = np.random.default_rng(seed).normal(size=n)
    y, value, error = np.empty(n), rows[0][0] / (1 - rows[1][0]), 0.0
    for t, (c, a, m, v) in enumerate(zip(*rows, strict=True)):
        shock = np.sqrt(v) * noise[t]
        y[t] = value = c + a * value + m * error + shock
        error = shock
    return y


def late_step():
    return np.random.default_rng(0).normal(size=200) + 6 * (np.arange(200) >= 195)


def three_slopes():
    slopes = np.repeat([0.1, 0.375, 0.8], [60, 80, 60])
    return slopes.cumsum() + np.random.default_rng(0).normal(size=200)
