import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.smc import base, resampling
from numpyro.infer import MCMC

import jaxregimes as rg
from tests.models.programs.examples import COUNTS, counts, mean_rates
from tests.support.evidence import random_walk_evidence
from tests.support.models import EVERY_MODEL, series_for


def run(model, y, chain_method, draws=300):
    mcmc = MCMC(
        rg.RegimeKernel(model),
        num_warmup=150,
        num_samples=draws,
        num_chains=2,
        chain_method=chain_method,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), y)
    return mcmc


def check_counts(chain_method):
    import arviz as az

    posterior = az.from_numpyro(run(counts, COUNTS, chain_method)).posterior
    rates = np.take_along_axis(posterior["rate"].values, posterior["state_path"].values, axis=2)
    exact = mean_rates(COUNTS)
    np.testing.assert_allclose(rates[:, :, [10, 45]].mean(axis=1), [exact, exact], rtol=0.04)
    assert not np.allclose(*rates)


@pytest.mark.quick
@pytest.mark.verify
def test_vectorized_chains_of_a_program_reach_arviz():
    check_counts("vectorized")


@pytest.mark.extended
@pytest.mark.parametrize("chain_method", ["sequential", "parallel"])
def test_other_chain_methods(chain_method):
    code = f"from tests.workflows.test_samplers import *; check_counts({chain_method!r})"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run(
        [sys.executable, "-W", "error:There are not", "-c", code], env=environment, check=True
    )


STEPS = np.random.default_rng(0).normal(size=30)
PRECISION = (1 + 29 / 2) / (1 + (STEPS[1:] ** 2).sum() / 2)


def test_a_built_in_sweep_as_a_numpyro_kernel():
    samples = run(rg.RandomWalk(prior="paper"), STEPS.cumsum(), "sequential", 2000).get_samples()
    assert samples["precision"].mean() == pytest.approx(PRECISION, rel=0.02)
    np.testing.assert_allclose(samples["variance"][:, 0], 1 / samples["precision"], rtol=1e-5)


def test_a_built_in_sweep_as_init_and_step():
    init, step = rg.sampler(rg.RandomWalk(prior="paper"), STEPS.cumsum())

    def one(state, key):
        state, _ = step(key, state)
        return state, state.position["precision"]

    draws = jax.lax.scan(one, init(jax.random.key(0)), jax.random.split(jax.random.key(1), 4000))[1]
    assert draws.mean() == pytest.approx(PRECISION, rel=0.02)


def blackjax_evidence(model, y, particles, temperatures):
    init, log_likelihood, step = rg.tempered(model, y)
    first, *keys = jax.random.split(jax.random.key(0), len(temperatures))

    def stage(state, given):
        key, old, new = given

        def move(keys, particles, _):
            return jax.vmap(step, (0, 0, None))(keys, particles, old)

        def weigh(particles):
            return (new - old) * jax.vmap(log_likelihood)(particles)

        state, info = base.step(key, state, move, weigh, resampling.systematic)
        return state, info.log_likelihood_increment

    state = base.init(jax.jit(jax.vmap(init))(jax.random.split(first, particles)), {})
    stages = (jnp.stack(keys), temperatures[:-1], temperatures[1:])
    return jax.lax.scan(stage, state, stages)[1].sum()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_blackjax_loop_over_the_tempered_targets_gives_the_evidence(dtype):
    y = 3 * STEPS.cumsum()
    with jax.enable_x64(dtype == "float64"):
        found = blackjax_evidence(rg.RandomWalk(prior="paper"), y, 4000, np.linspace(0, 1, 60) ** 4)
    assert found == pytest.approx(random_walk_evidence(y), abs=0.1)


@pytest.mark.extended
def test_the_infinite_arma_kernel_gives_the_posterior_of_fit(gdp, gdp_fit):
    import arviz as az

    with jax.enable_x64(True):
        posterior = az.from_numpyro(
            run(rg.InfiniteARMA(), gdp.to_numpy(), "vectorized", 3000)
        ).posterior
    medians = np.median(posterior["variance"].values[:, :, [50, 150]], axis=(0, 1))
    np.testing.assert_allclose(medians, gdp_fit.paths([0.5])["variance"][[51, 151], 0], rtol=0.04)


@pytest.mark.extended
@pytest.mark.parametrize("model", EVERY_MODEL, ids=lambda model: model.name)
def test_every_models_tempered_step_can_be_scanned(model):
    init, log_likelihood, step = rg.tempered(model, series_for(model, STEPS))

    def annealed(key):
        state = jax.lax.scan(
            lambda state, t: step(key, state, t), init(key), jnp.linspace(0, 1, 3)
        )[0]
        return log_likelihood(state)

    assert jax.eval_shape(annealed, jax.random.key(0)).shape == ()
