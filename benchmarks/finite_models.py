"""Smallest ESS per second on GDP growth, after compilation, with every sampler on all cores."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxregimes as rg
from benchmarks.common import nuts_draws, report, smallest_ess, timed
from jaxregimes.distributions.hierarchies import regime_coefficients, regime_precisions
from jaxregimes.runtime.placement import core_count, on_all_cores

Y = rg.datasets.load("us_gdp_growth").to_numpy()
DRAWS = 20_000
SITES = ("intercept", "ar", "variance")
R_SCRIPT = """
arguments <- commandArgs(TRUE)
suppressMessages(library(MCMCpack))
y <- scan(arguments[1], quiet = TRUE)
rows <- data.frame(y = y[-1], lag = y[-length(y)])
began <- Sys.time()
draws <- MCMCregressChange(y ~ lag, rows, m = 1, b0 = 0, B0 = 0.1, c0 = 2, d0 = 2,
    burnin = 1000, mcmc = as.integer(arguments[2]), seed = as.integer(arguments[3]))
cat(as.numeric(Sys.time() - began, units = "secs"), t(draws))
"""


def ours(model):
    """Over each regime's parameters, taken at the first and last dates."""
    options = {"chains": core_count(), "warmup": 500, "draws": DRAWS // 2, "thin": 2}
    rg.fit(model, Y, **options)
    fit, seconds = timed(lambda: rg.fit(model, Y, **options, seed=1))
    group = fit._groups["state"]
    draws = np.hstack([group.at(name, [50, 150]) for name in ("intercept", "ar1", "variance")])
    return smallest_ess(draws.reshape(core_count(), -1, 6)) / seconds


def mcmcpack():
    check = ["Rscript", "-e", "library(MCMCpack)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        script, series = Path(folder) / "run.R", Path(folder) / "y.txt"
        script.write_text(R_SCRIPT)
        np.savetxt(series, Y)

        def chain(seed):
            line = ["Rscript", str(script), str(series), str(DRAWS), str(seed + 1)]
            return np.array(
                subprocess.run(line, capture_output=True, check=True).stdout.split(), float
            )

        runs = np.array(on_all_cores(chain, range(core_count())))
    # Chain by chain, in the peer's favour: its chains differ slightly, which ruins a pooled ESS.
    return sum(smallest_ess(run[1:].reshape(1, DRAWS, 6)) for run in runs) / runs[:, 0].max()


def simple_prior():
    """What a NUTS user would write: no hierarchy, and regimes ordered by variance."""
    intercept = numpyro.sample("intercept", dist.Normal(0, 3).expand([2]).to_event(1))
    ar = numpyro.sample("ar", dist.Uniform(-1, 1).expand([2]).to_event(1))
    variance = jnp.cumsum(numpyro.sample("variance", dist.LogNormal(-1, 1).expand([2]).to_event(1)))
    observe(Y, intercept, ar, variance)


def same_prior(hyper):
    """Our model's hierarchical prior, so that both samplers have the same posterior."""
    free = regime_coefficients(hyper.coefficients, 2, 2)
    variance = 1 / regime_precisions(hyper.precisions, 2)
    columns = (free[:, 0], jnp.tanh(free[:, 1] / 4), variance)
    for name, values in zip(SITES, columns, strict=True):
        numpyro.deterministic(name, values[jnp.argsort(variance)])
    observe((Y - hyper.location) / hyper.scale, *columns)


def observe(y, intercept, ar, variance):
    """Two regimes with the states summed out."""
    stay = numpyro.sample("stay", dist.Beta(9, 1).expand([2]).to_event(1))
    matrix = jnp.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])
    table = dist.Normal(intercept + ar * y[:-1, None], variance**0.5).log_prob(y[1:, None])

    def step(predicted, likelihood):
        joint = predicted * likelihood
        return ((joint / joint.sum())[:, None] * matrix).sum(axis=0), joint.sum()

    totals = jax.lax.scan(step, (1 - stay[::-1]) / (2 - stay.sum()), jnp.exp(table))[1]
    numpyro.factor("y", jnp.log(totals).sum())


def main():
    one_break, peer = ours(rg.ChangePointARMA(1, 1, 0)), mcmcpack()
    report("one-break AR(1), ours (ESS/s)", one_break)
    if peer is None:
        print("  skipped the comparison: R or its MCMCpack is not installed")
    else:
        report("one-break AR(1), MCMCregressChange (ESS/s)", peer)
        report("ours / MCMCpack", one_break / peer, at_least=2)

    model = rg.MarkovSwitchingARMA()
    two_regimes, hyper = ours(model), model.hyperparameters(Y)
    report("two-regime AR(1), ours (ESS/s)", two_regimes)
    for name, program in (("same", lambda: same_prior(hyper)), ("simple", simple_prior)):
        draws, seconds = nuts_draws(program, 500, 2000, SITES)
        peer = smallest_ess(draws) / seconds
        report(f"two-regime AR(1), NUTS with the {name} prior (ESS/s)", peer)
        report(f"ours / NUTS with the {name} prior", two_regimes / peer, at_least=3)


if __name__ == "__main__":
    main()
