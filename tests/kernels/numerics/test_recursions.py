"""Each kernel gives on the accelerators' paths what it gives in a CPU's loop, draws included."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxregimes as rg
from jaxregimes.kernels.jumps import hdp_allocations
from jaxregimes.kernels.paths import forward_backward
from jaxregimes.kernels.paths.chain_path import count_transitions, simulate_path
from jaxregimes.kernels.paths.guided_paths import PathLaw, log_path_probabilities
from jaxregimes.kernels.paths.stretches import Stretches, decay_around
from jaxregimes.kernels.regression import arma_errors
from jaxregimes.kernels.regression.arma_gaps import draw_missing
from jaxregimes.kernels.regression.arma_offsets import draw_offsets
from jaxregimes.kernels.regression.conjugate import totals_by_state
from jaxregimes.kernels.regression.linear_terms import fit_linear_terms
from jaxregimes.kernels.transitions.sticky_hdp import StickyHDP
from jaxregimes.kernels.volatility import log_volatility
from jaxregimes.kernels.volatility.state_pair import pair_likelihood
from jaxregimes.protocol import pad_series
from tests.support.lanes import wide

pytestmark = pytest.mark.usefixtures("x64")

DATES, STATES = 150, 3
LENGTHS = np.array([1, 16, 17, 103, DATES], np.int32)


def inputs():
    rng = np.random.default_rng(0)
    moves = np.log(rng.dirichlet(np.ones(STATES), STATES) / 20 + 0.95 * np.eye(STATES))
    with np.errstate(divide="ignore"):
        onward = np.log([1.0, 0, 0]), np.log([[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]])
    found = {
        "chain": (np.log([0.2, 0.5, 0.3]), moves),
        "onward": onward,
        "table": rng.normal(size=(DATES, STATES)),
        "x": rng.normal(size=(DATES, 3)),
        "ma": rng.uniform(0.9, 1, (DATES, 1)) * np.array([[-1.2, 0.25]]),  # a long memory
        "u": rng.random(DATES),
        "path": rng.integers(STATES, size=DATES // 3).repeat(3),
    }
    return type("Inputs", (), jax.tree.map(jnp.asarray, found))


def seen(n):
    return jnp.arange(DATES) < n


def paths(g, n):
    key, slices = jax.random.key(1), jnp.log(g.u / 2)
    by_date = jax.nn.log_softmax(g.chain[1][None] + g.table[:, None], axis=2)
    return [
        forward_backward.sample_path(key, *g.chain, g.table, n),
        forward_backward.sample_path(key, g.chain[0], by_date, g.table, n),
        forward_backward.sample_path(key, *g.chain, g.table, n, slices),
        forward_backward.log_marginal(*map(jnp.exp, g.chain), 30 * g.table, n),
        simulate_path(g.u, g.chain[0], by_date),
    ]


def paths_that_underflow(g, n):
    """The chain cannot go back, and the data would have it: this takes the log-space redraw."""
    given = (*g.onward, 900 * g.table, n)
    return [
        forward_backward.sample_path(jax.random.key(1), *given),
        forward_backward.filter_states(*given),
        forward_backward.smooth_states(*given),
    ]


def counts(g, n):
    laws = PathLaw(*(part[..., None] for part in (*g.chain, g.table, jnp.zeros(()))))
    return [
        count_transitions(g.path, n, STATES),
        totals_by_state(g.x, g.path, n, STATES),
        log_path_probabilities(laws, g.path, n),
    ]


def arma(g, n):
    y, weights, terms = g.x[:, 0], g.u * seen(n), jnp.array([0.1, 0.4, -0.9, 0.1])
    levels, inside = jnp.tile(jnp.append(terms, 2.0), (STATES, 1)), (g.path == 1)[:, None]
    every = jnp.column_stack([g.x[:, 1:] / 9, g.ma])
    return [
        arma_errors.arma_errors(y, g.ma, n),
        arma_errors.regime_geometry(terms, inside, every, y, g.x[:, 1:], weights, n),
        arma_errors.running_scores(levels, g.path, y, g.x[:, 1:], weights, n),
        fit_linear_terms(
            y, g.x, jnp.ones(g.x.shape[1], bool), g.ma, jnp.ones(g.x.shape[1]), weights, n
        ),
        draw_offsets(terms[:3], terms[1:], g.x, y, g.ma[:, :0], g.ma, weights, n),
        draw_missing(g.x[:, 1], every, g.u, y, g.u < 0.2, jnp.ones(1), n),
    ]


def log_variance(g, n):
    found = []
    for persistence in (0.9995, 0.0, -0.5):
        prior = log_volatility.AR1(*jnp.array([0.3, persistence, 0.05]))
        found.append(log_volatility.response(prior, g.u * (g.u < 0.5), g.x[:, 0], n))
    return [*found, prior.simulate(g.x[:, 0])]


def two_states(g, n):
    law = StickyHDP(1.0, 1.0, 0.5, *g.chain)
    entries = jnp.exp(g.chain[1][:, :2].T)
    regime = hdp_allocations.Pooled(None, (g.path == 0) & seen(n), g.path, 0, 2)
    odds = hdp_allocations._odds(regime, jnp.exp(g.chain[1]), 3 * g.x[:, 0], n)
    return [
        pair_likelihood(law, jnp.arange(2), g.path, n)(entries, 5 * g.table[:, :2].T),
        odds,
        hdp_allocations._follow(g.u[None] * (1 + odds) < odds, n),
    ]


def stretches(g, n):
    likelihoods = jnp.exp(g.table).reshape(2, -1, STATES).transpose(1, 2, 0)
    linked = ((g.u < 0.9) & seen(n)).reshape(2, -1).T
    both = Stretches(g.u[:6].reshape(STATES, 2), 0.9 * jnp.exp(g.chain[1]), likelihoods, linked)
    return [both.log_likelihood(), both.expectations(), decay_around(linked * 1.0, 0.9)]


def garch(g, n):
    model, y = rg.GARCH(asymmetric=True).assembly, np.random.default_rng(1).normal(size=DATES)
    given = pad_series(y, 0, DATES), model.hyperparameters(y)
    data, hyper = jax.tree.map(jnp.asarray, given)
    free, data = jnp.array([0.1, -2, -1, -1, 3]), data._replace(n=n)
    return [model._geometry(free, data, hyper), model._state(jax.random.key(0), free, data, hyper)]


KERNELS = [paths, paths_that_underflow, counts, arma, log_variance, two_states, stretches, garch]


def results(kernel, way):
    with wide(way):
        one = lambda n: kernel(inputs(), n)  # noqa: E731
        return jax.jit(lambda n: jax.lax.map(one, n) if way == "loop" else jax.vmap(one)(n))(
            LENGTHS
        )


@pytest.mark.parametrize(
    "kernel",
    [
        k if k in (counts, two_states) else pytest.param(k, marks=pytest.mark.verify)
        for k in KERNELS
    ],
)
def test_lanes_of_unequal_length_get_what_a_loop_gives_them(kernel):
    expected = jax.tree.leaves(results(kernel, "loop"))
    for way in ("few", "many"):
        for place, found in enumerate(jax.tree.leaves(results(kernel, way))):
            np.testing.assert_allclose(
                found, expected[place], 1e-8, 1e-9, equal_nan=False, err_msg=f"{way}, {place}"
            )
