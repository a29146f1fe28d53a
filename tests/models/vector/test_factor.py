import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxregimes as rg
from jaxregimes.models.vector.factor import sweep
from tests.support.enumeration import all_paths
from tests.support.evidence import assert_engines_give_the_evidence
from tests.support.geweke import every_site, failures, geweke_z
from tests.support.likelihood import assert_likelihood_is_the_programs, filtered, fixed

Y = np.random.default_rng(0).normal(size=(16, 3)) * [1, 5, 0.2] + [0, 10, 1]
TAME = rg.FactorPrior(1.0, 0.3, 0.5, 0.7, 5, 3, 4, rg.TransitionPrior(3, 1))


def kalman(state, z, path):
    """The log-likelihood given a path, with the factor and each own part in the state."""
    moves, loadings = (
        np.diag([state.ar[0], *state.own_ar[0]]),
        np.column_stack([state.loadings, np.eye(3)]),
    )
    mean, covariance, total = np.zeros(4), np.zeros((4, 4)), 0.0
    for value, regime in zip(z - state.centres, path, strict=True):
        mean = moves @ mean + state.intercepts[regime] * np.eye(4)[0]
        covariance = moves @ covariance @ moves.T + np.diag([1, *1 / state.precisions])
        spread = loadings @ covariance @ loadings.T
        total += stats.multivariate_normal.logpdf(value, loadings @ mean, spread)
        gain = covariance @ loadings.T @ np.linalg.inv(spread)
        mean, covariance = (
            mean + gain @ (value - loadings @ mean),
            covariance - gain @ spread @ gain.T,
        )
    return total


def test_the_likelihood_is_a_kalman_filters_summed_over_all_paths(x64):
    model, y, paths = rg.SwitchingFactor(innovations="normal", prior=TAME), Y[:5], all_paths(2, 5)
    state, data, hyper = fixed(model, y)
    own, z = jax.tree.map(np.asarray, (state, hyper.units.standard(y)))
    logs = own.law.log_initial[paths[:, 0]] + own.law.log_transition[
        paths[:, :-1], paths[:, 1:]
    ].sum(1)
    logs += [kalman(own, z, path) for path in paths]
    exact = special.logsumexp(logs) - 5 * np.log(hyper.units.scales).sum()

    def weight(key):
        def step(state, t):
            return model.advance(jax.random.fold_in(key, t), state, data._replace(n=t), hyper)

        return jax.lax.scan(step, state, jnp.arange(1, 6))[1].sum()

    weights = jax.jit(jax.vmap(weight))(jax.random.split(jax.random.key(0), 20_000))
    assert special.logsumexp(weights, b=1 / len(weights)) == pytest.approx(exact, abs=0.02)
    assert filtered(model, state, data, hyper) == pytest.approx(exact, abs=0.02)  # Kim's filter
    assert_likelihood_is_the_programs(rg.SwitchingFactor(2, q=2), y)


def test_the_factors_draw_has_the_density_of_the_model(x64):
    model = rg.SwitchingFactor(2, innovations="normal")
    state, data, hyper = fixed(model, Y[:6])
    z, weights = state.series(data, hyper), jnp.tile(data.powers[:, None], (1, 4))

    def log_joint(factor):
        moved = state._replace(factor=state.factor.at[:6].set(factor))
        return (model.log_likelihood(moved, data, hyper) - moved.shocks**2 / 2)[:6].sum()

    covariance = np.linalg.inv(-jax.jit(jax.hessian(log_joint))(np.zeros(6)))
    mean = covariance @ jax.jit(jax.grad(log_joint))(np.zeros(6))
    draw = jax.vmap(lambda key: sweep.move_factor(key, state, z, weights, data).factor[:6])
    draws = np.asarray(jax.jit(draw)(jax.random.split(jax.random.key(0), 40_000)))
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - np.asarray(mean)).T)
    np.testing.assert_allclose(white @ white.T / len(draws), np.eye(6), atol=0.03)


@pytest.mark.verify
@pytest.mark.parametrize(
    "options", [{}, {"p": 2, "q": 0, "innovations": "normal"}], ids=["t", "normal"]
)
def test_the_sweep_keeps_the_joint_distribution(options):
    model, gaps = rg.SwitchingFactor(columns=("a", "b"), prior=TAME, **options), (2, (0, 0), (7, 1))
    assert not failures(geweke_z(model, every_site, gaps=gaps))
    wrong = model.hyperparameters()._replace(loading_scale=np.float64(0.8))
    assert failures(geweke_z(model, every_site, gaps=gaps, sweep_hyper=wrong))


@pytest.mark.verify
def test_tempering_and_updates_give_the_evidence():
    y = Y[:, :2].copy()
    y[0, 0] = y[14] = y[15, 1] = np.nan
    prior = rg.FactorPrior(0.5, 0.2, 0.2, 0.25, 20, 20, 4)
    assert_engines_give_the_evidence(rg.SwitchingFactor(prior=prior), y)
