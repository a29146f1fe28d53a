import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, CustomGibbs, DiscreteGibbs, Gibbs, init_to_sample

import jaxregimes as rg
from tests.models.programs.examples import (
    COUNTS,
    STATE,
    counts,
    levels_on,
    mean_rates,
    moving_average,
    regime_statistics,
)
from tests.support.geweke import failures

DATES, CHAINS, STEPS = 8, 4000, 10


def simulated(program, key, given):
    trace = handlers.trace(handlers.substitute(handlers.seed(program, key), given)).get_trace(
        n=DATES
    )
    return {name: site["value"] for name, site in trace.items() if site["type"] == "sample"}


def geweke_of_a_block(program, block, lags=0):
    """The z-scores of the block in a `Gibbs` that holds all else, and which sites it changed."""
    kernel = Gibbs(
        [block, (CustomGibbs(lambda rng_key, gibbs_sites, hmc_sites: gibbs_sites), None)]
    )
    noise = jax.random.normal(jax.random.key(0), (lags + DATES,))
    blank = kernel.init(jax.random.key(0), 0, None, (noise,), {})

    def chain(key, start):
        def step(sites, key):
            sweep_key, series_key = jax.random.split(key)
            states = tuple(
                own._replace(
                    z={name: sites[name].astype(own.z[name].dtype) for name in own.z},
                    rng_key=sweep_key,
                )
                for own in blank.block_states
            )
            y = jnp.pad(sites["y"], (lags, 0))
            z = kernel.sample(blank._replace(block_states=states), (y,), {}).z
            z = {name: value.astype(sites[name].dtype) for name, value in z.items()}
            return simulated(program, series_key, z), regime_statistics(z | {"y": sites["y"]})

        end, values = lax.scan(step, start, jax.random.split(key, STEPS))
        changed = {name: (end[name] != start[name]).any() for name in blank.z}
        return jax.tree.map(lambda value: value.mean(dtype=float), values), changed

    keys = jax.random.split(jax.random.key(1), 12 * CHAINS)
    draws = lax.map(lambda key: simulated(program, key, {}), keys[CHAINS:], batch_size=500)
    starts = jax.tree.map(lambda leaf: leaf[:CHAINS], draws)
    swept, changed = lax.map(lambda row: chain(*row), (keys[:CHAINS], starts))
    forward, scores = jax.jit(jax.vmap(regime_statistics))(draws), {}
    for name, ours in swept.items():
        ours, theirs = np.asarray(ours), np.asarray(forward[name], float)[CHAINS:]
        error = np.sqrt(ours.var() / len(ours) + theirs.var() / len(theirs))
        scores[name] = (ours.mean() - theirs.mean()) / max(error, 1e-12)
    return scores, {name for name, marks in changed.items() if np.mean(marks) > 0.5}


HDP_SITES = ("diversity", "concentration", "stickiness", "weights", "transition")
LAW_SITES = {
    "finite": {"state_transition"},
    "change-point": {"state_stay"},
    "sticky": {f"state_{name}" for name in HDP_SITES},
    "reversible-jump": {"state_regimes", "state_transition"},
}


@pytest.mark.verify
@pytest.mark.parametrize(
    ("block", "kind"),
    [
        ("path", "finite"),
        ("path", "moving-average"),
        ("transitions", "finite"),
        ("transitions", "change-point"),
        ("transitions", "sticky"),
        ("jumps", "reversible-jump"),
        pytest.param("jumps", "moving-average", marks=pytest.mark.extended),
    ],
)
def test_a_block_moves_its_sites_and_keeps_the_joint_distribution(block, kind):
    with_ma = kind == "moving-average"
    program, law = (
        moving_average if with_ma else levels_on(kind),
        LAW_SITES.get(kind, LAW_SITES["sticky"]),
    )
    with jax.enable_x64(True):
        pair = getattr(rg.blocks, block)(program, "state")
        scores, changed = geweke_of_a_block(program, pair, lags=int(with_ma))
    assert not failures(scores)
    regimes = {"level", "ma" if with_ma else "scale"}
    sites = {"path": {"state_path"}, "transitions": law, "jumps": {"state_path"} | law | regimes}
    assert changed == sites[block]


def run(blocks, y, **options):
    mcmc = MCMC(Gibbs(blocks), num_warmup=200, num_samples=400, progress_bar=False, **options)
    mcmc.run(jax.random.key(0), y)
    return mcmc.get_samples()


def counting_blocks():
    ours = [rg.blocks.path(counts, "state"), rg.blocks.transitions(counts, "state")]
    return [*ours, (NUTS(counts), None)]


def assert_rates(samples):
    rates = np.take_along_axis(samples["rate"], samples["state_path"], axis=1)
    np.testing.assert_allclose(rates[:, [10, 45]].mean(axis=0), mean_rates(COUNTS), rtol=0.025)


def test_blocks_sample_a_program_beside_numpyros_nuts():
    assert_rates(run(counting_blocks(), COUNTS))


def test_a_start_whose_probabilities_underflow_has_a_density_for_numpyros_kernels():
    def rare_breaks():
        rg.pieces.sticky_hdp_chain("state").sample_path(5)

    def start(key):
        drawn = handlers.substitute(handlers.seed(rare_breaks, key), substitute_fn=init_to_sample)
        site = handlers.trace(drawn).get_trace()["state_transition"]
        return (site["value"] == 0).any(), site["fn"].log_prob(site["value"])

    underflows, logs = jax.jit(jax.vmap(start))(jax.random.split(jax.random.key(0), 20))
    assert underflows.any() and np.isfinite(logs).all()


@pytest.mark.extended
def test_blocks_run_in_vmapped_chains():
    assert_rates(run(counting_blocks(), COUNTS, num_chains=2, chain_method=jax.vmap))
    assert_rates(
        run([rg.blocks.jumps(counts, "state")], COUNTS, num_chains=2, chain_method=jax.vmap)
    )


@pytest.mark.parametrize(
    ("block", "kind", "name", "cause"),
    [
        ("path", "finite", "regime", r"no chain named 'regime'. Its chains are \['state'\]"),
        ("transitions", "reversible-jump", "state", "changes only by jumps"),
        ("jumps", "change-point", "state", "fixed order"),
    ],
)
def test_a_block_that_does_not_suit_the_chain_is_refused(block, kind, name, cause):
    program = levels_on(kind)
    _, sites = getattr(rg.blocks, block)(program, name)
    with pytest.raises(rg.InputError, match=cause):
        jax.eval_shape(
            lambda: sites(handlers.trace(handlers.seed(program, 0)).get_trace(np.ones(9)))
        )


def test_blocks_refuse_a_built_in_model_missing_values_and_running_alone():
    with pytest.raises(rg.InputError, match="takes a NumPyro program"):
        rg.blocks.path(rg.ARMA(), "state")
    with pytest.raises(rg.InputError, match="missing values"):
        run(counting_blocks(), np.where(np.arange(120) == 7, np.nan, COUNTS))
    with pytest.raises(rg.InputError, match=r"inside numpyro\.infer\.Gibbs"):
        MCMC(counting_blocks()[0][0], num_warmup=1, num_samples=1).run(jax.random.key(0), COUNTS)


def two_series(y):
    chains = [rg.pieces.markov_chain(name, 2) for name in ("forwards", "backwards")]
    rates = jnp.array([2.0, 3.0 + 6 * numpyro.sample("high", dist.Bernoulli(0.5))])
    for chain, own in zip(chains, (y, y[::-1]), strict=True):
        rg.pieces.observe(f"{chain.name}_y", lambda k: dist.Poisson(rates[k]), chain, obs=own)


@pytest.mark.extended
def test_paths_and_transitions_allow_other_discrete_sites_and_observations():
    kinds, names = (rg.blocks.path, rg.blocks.transitions), ("forwards", "backwards")
    ours = [kind(two_series, name) for kind in kinds for name in names]
    samples = run([*ours, (DiscreteGibbs(two_series), ["high"])], COUNTS)
    assert samples["high"].all()
    assert (samples["forwards_path"] == STATE).mean() > 0.95
    assert (samples["backwards_path"] == STATE[::-1]).mean() > 0.95


@pytest.mark.extended
def test_regimes_with_an_improper_prior_get_no_jumps():
    def flat(y):
        chain = rg.pieces.sticky_hdp_chain("state", 3)
        with chain.regimes:
            level = numpyro.sample("level", dist.Normal().mask(False))
        rg.pieces.observe("y", lambda k: dist.Normal(level[k]), chain, obs=y)

    with pytest.raises(rg.InputError, match="must be proper"):
        run([rg.blocks.jumps(flat, "state")], COUNTS)
    mcmc = MCMC(rg.RegimeKernel(flat), num_warmup=2, num_samples=2, progress_bar=False)
    mcmc.run(jax.random.key(0), COUNTS)
    assert np.isfinite(mcmc.get_samples()["level"]).all()
