"""SV-normal against non-centred NUTS with the same prior, on USD/CAD; smallest ESS per second."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxregimes as rg
from benchmarks.common import growth, nuts_draws, report, smallest_ess, timed
from jaxregimes.runtime.placement import core_count

MODEL = rg.StochasticVolatility()


def non_centred(z):
    """Written plainly, since `MODEL.program`'s general observation would slow NUTS down."""
    mean, level = numpyro.sample("mean", dist.Normal()), numpyro.sample("level", dist.Normal(0, 3))
    persistence = 2 * numpyro.sample("persistence", dist.Beta(5, 1.5)) - 1
    scale = numpyro.sample("scale", dist.HalfNormal())
    shocks = scale * numpyro.sample("shocks", dist.Normal(jnp.zeros(len(z))).to_event(1))
    shocks = shocks.at[0].divide(jnp.sqrt(1 - persistence**2))
    path = jax.lax.scan(lambda h, shock: (persistence * h + shock,) * 2, 0.0, shocks)[1]
    numpyro.sample("y", dist.Normal(mean, jnp.exp((level + path) / 2)), obs=z)


def main():
    warnings.simplefilter("ignore", rg.ConvergenceWarning)
    returns = growth("usd_cad.csv").to_numpy()
    for y, draws in ((returns[-2000:], 2000), (returns, 700)):
        options = {"chains": core_count(), "warmup": 50, "thin": 3}
        rg.fit(MODEL, y, **options, draws=4)
        fit, seconds = timed(
            lambda y=y, n=draws, options=options: rg.fit(MODEL, y, **options, draws=n)
        )
        names = ["intercept", "typical_volatility", "persistence", "vol_of_vol"]
        ours = (
            smallest_ess(np.stack([fit.idata["posterior"][name] for name in names], -1)) / seconds
        )
        units = MODEL.hyperparameters(y).units
        z, sites = (y - units.location) / units.scale, ("mean", "level", "persistence", "scale")
        kept, seconds = nuts_draws(lambda z=z: non_centred(z), 300, draws, sites)
        report(f"T = {len(y):,}: ours (ESS/s)", ours)
        report(f"T = {len(y):,}: NUTS (ESS/s)", smallest_ess(kept) / seconds)
        report(f"T = {len(y):,}: ours / NUTS", ours * seconds / smallest_ess(kept), at_least=5)


if __name__ == "__main__":
    main()
