import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxregimes as rg
from jaxregimes.forecasting.joint import joint_logpdf
from jaxregimes.kernels.vector import regression
from jaxregimes.models.vector.var.splits import split_chain
from jaxregimes.protocol import Future
from tests.support.enumeration import all_paths
from tests.support.evidence import assert_covers, assert_engines_give_the_evidence
from tests.support.geweke import every_site, failures, geweke_z
from tests.support.likelihood import assert_likelihood_is_the_programs, filtered, fixed

Y = np.random.default_rng(0).normal(size=(40, 3)) * [1, 5, 0.2] + [0, 10, 1]
X = np.random.default_rng(1).normal(size=(40, 1))
TAME = rg.VARPrior(0.7, own_mean=0.2, extra_degrees=5, chain=rg.TransitionPrior(3, 1))
LAGS = np.array([[0.5, 0.3], [0.0, 0.2]])


def test_the_likelihood_is_the_sum_over_all_paths(x64):
    model, y = rg.SwitchingVAR(p=2, switching="separate"), Y[:7]
    state, data, hyper = fixed(model, y)
    (initial, moves), own = jax.tree.map(np.asarray, (state.laws, state))
    z, paths = np.asarray(hyper.units.standard(y)), all_paths(2, 5)
    errors = z[2:] - own.intercepts[:, None] - np.hstack([z[1:-1], z[:-2]]) @ own.lags
    laws = [stats.multivariate_normal(cov=np.linalg.inv(root @ root.T)) for root in own.roots]
    table = np.stack([law.logpdf(errors) for law in laws], axis=1)
    logs = table[paths[:, None], paths[None], np.arange(5)].sum(axis=2)
    priors = initial[:, paths[:, 0]] + moves[:, paths[:, :-1], paths[:, 1:]].sum(axis=2)
    exact = special.logsumexp(logs + np.add.outer(*priors)) - 5 * np.log(hyper.units.scales).sum()
    assert filtered(model, state, data, hyper) == pytest.approx(exact)
    assert_likelihood_is_the_programs(model, y)


@pytest.mark.verify
def test_the_likelihood_is_that_of_dynamax(x64):
    pytest.importorskip("dynamax")
    from dynamax.hidden_markov_model import LinearAutoregressiveHMM

    model = rg.SwitchingVAR(3, p=2)
    state, data, hyper = fixed(model, Y)
    z, peer = hyper.units.standard(Y), LinearAutoregressiveHMM(3, 3, num_lags=2)
    with jax.numpy_rank_promotion("allow"):
        parameters, _ = peer.initialize(
            initial_probs=jnp.exp(state.laws.log_initial[0]),
            transition_matrix=jnp.exp(state.laws.log_transition[0]),
            emission_weights=state.lags.mT,
            emission_biases=state.intercepts,
            emission_covariances=jnp.linalg.inv(state.roots @ state.roots.mT),
        )
        theirs = peer.marginal_log_prob(parameters, z[2:], jnp.hstack([z[1:-1], z[:-2]]))
    exact = float(theirs - 38 * jnp.log(hyper.units.scales).sum())
    assert filtered(model, state, data, hyper) == pytest.approx(exact)


def test_a_ragged_date_is_weighed_by_its_known_values_alone(x64):
    model, y = rg.SwitchingVAR(prior=TAME), Y[:12].copy()
    y[-1, 1] = np.nan
    state, data, hyper = fixed(model, y)
    keys = jax.random.split(jax.random.key(0), 20_000)
    later, weights = jax.jit(jax.vmap(lambda key: model.advance(key, state, data, hyper)))(keys)
    own, z, known = jax.tree.map(np.asarray, (state, hyper.units.standard(y), np.array([0, 2])))
    chances, centres = np.exp(own.laws.log_transition[0, own.paths[0, 9]]), np.zeros(2)
    for k, mean in enumerate(own.intercepts + z[-2] @ own.lags):
        spread, errors = np.linalg.inv(own.roots[k] @ own.roots[k].T), (z[-1] - mean)[known]
        chances[k] *= stats.multivariate_normal.pdf(errors, cov=spread[known][:, known])
        centres[k] = mean[1] + spread[1, known] @ np.linalg.solve(spread[known][:, known], errors)
    np.testing.assert_allclose(weights, np.log(chances.sum() / hyper.units.scales[known].prod()))
    drawn = hyper.units.standard(later.filled[:, 0])[:, 1]
    assert float(drawn.mean()) == pytest.approx(chances @ centres / chances.sum(), abs=0.03)


def test_blocks_of_equations_keep_the_exact_posterior(x64, monkeypatch):
    monkeypatch.setattr(regression, "_MOST_AT_ONCE", 2)
    rng = np.random.default_rng(0)
    x, y, roots = rng.normal(size=(2, 5, 2)), rng.normal(size=(2, 5, 3)), rng.normal(size=(2, 3, 5))
    grams, precisions, prior = x.mT @ x, roots @ roots.mT, rng.uniform(1, 9, (2, 3))
    metric = sum(map(np.kron, grams, precisions)) + np.diag(prior.ravel())
    covariance = np.linalg.inv(metric)
    mean = covariance @ ((x.mT @ y @ precisions).sum(axis=0) + 0.3 * prior).ravel()

    def move(noise, values):
        crosses = jnp.asarray(x.mT @ y) - grams @ values.reshape(1, 2, 3)
        given = (np.full((2, 3), 0.3), prior, grams, crosses, precisions)
        return regression.draw_coefficients(noise, values.reshape(2, 3), *given).ravel()

    # The move is linear, so it is exact if it keeps the mean and the covariance.
    by_noise, by_values = jax.jit(jax.jacfwd(move, (0, 1)))(np.zeros(6), mean)
    np.testing.assert_allclose(jax.jit(move)(np.zeros(6), mean), mean, atol=1e-10)
    after = by_values @ covariance @ by_values.T + by_noise @ by_noise.T
    np.testing.assert_allclose(after, covariance, atol=1e-10)


@pytest.mark.verify
@pytest.mark.parametrize(
    "options",
    [
        {"p": 2, "prior": TAME},
        {"switching": {"one": ["intercept"], "other": ["variance"]}, "prior": TAME},
        {"regimes": "infinite", "max_regimes": 3, "prior": rg.VARPrior(0.7, extra_degrees=5)},
        {"prior": TAME, "innovations": "t", "regressors": ("x",), "trend": True, "season": 2},
    ],
    ids=["joint", "apart", "infinite", "options"],
)
def test_the_sweep_keeps_the_joint_distribution(options):
    model = rg.SwitchingVAR(columns=("a", "b"), **options)
    given = {"gaps": (2, (3, 0), (7, 1)), "exog": X[:8] if model.regressors else None}
    assert not failures(geweke_z(model, every_site, **given))
    wrong = jax.tree.map_with_path(
        lambda path, leaf: leaf * (1.15 if path[-1].name == "scatter" else 1),
        model.hyperparameters(),
    )
    assert failures(geweke_z(model, every_site, **given, sweep_hyper=wrong))


@pytest.mark.verify
@pytest.mark.parametrize("switching", ["joint", "separate"])
def test_splits_alone_keep_the_joint_distribution(switching):
    prior = rg.VARPrior(0.7, extra_degrees=5, chain=rg.StickyPrior(2, 2), slope_scale=0.5)
    options = {"switching": switching, "max_regimes": 3, "prior": prior, "innovations": "t"}
    model = rg.SwitchingVAR("infinite", columns=("a", "b"), regressors=("x",), **options)

    def split(key, state, data, hyper):
        inner, chains = model.assembly, range(len(state.paths))
        law_key, fresh_key, *keys = jax.random.split(key, 2 + len(chains))
        given = (inner._draw_regimes(fresh_key, hyper), inner.owners)
        rates = {}
        for chain, key in zip(chains, keys, strict=True):
            state, own = split_chain(key, state, *given, chain, data, hyper)
            rates |= own
        update = jax.vmap(inner.recurrent.chain.update, (0, 0, 0, None, None))
        keys = jax.random.split(law_key, len(chains))
        state = state._replace(laws=update(keys, state.laws, state.paths, data.n, hyper.chain))
        return state, sum(rates.values()) / len(rates)

    assert not failures(geweke_z(model, every_site, exog=X[:8], move=split))


def test_the_likelihood_with_every_option_is_the_programs(x64):
    options = {"innovations": "t", "regressors": ("x",), "trend": True, "season": 4}
    switching = {"one": ["intercept", "exog"], "other": ["variance"]}
    model = rg.SwitchingVAR(p=2, columns=("a", "b", "c"), switching=switching, **options)
    assert_likelihood_is_the_programs(model, Y, X)


def test_a_joint_density_of_student_errors_is_scipys():
    root, y = np.linalg.cholesky(np.cov(Y.T)), np.array([[1.0, np.nan, 3.0]])
    future = Future(None, np.ones((1, 1, 3)), None, np.full((1, 1), 5.0), root=root[None, None])
    exact = stats.multivariate_t(np.ones(2), np.cov(Y.T[::2]), 5).logpdf([1.0, 3.0])
    assert joint_logpdf(future, y)[0] == pytest.approx(exact)


@pytest.mark.verify
@pytest.mark.parametrize("innovations", ["normal", "t"])
def test_tempering_and_updates_give_the_evidence(innovations):
    y = np.sin(np.outer(np.arange(16.0) ** 2, [1, 2]))  # bounded, so no weight is extreme
    y[3, 0] = y[14] = y[15, 1] = np.nan
    prior = rg.VARPrior(0.2, 0.1, 0.1, extra_degrees=12)
    assert_engines_give_the_evidence(rg.SwitchingVAR(prior=prior, innovations=innovations), y)


@pytest.mark.extended
def test_regimes_responses_and_the_joint_forecast_are_found():
    rng, y = np.random.default_rng(1), np.zeros((301, 2))
    factor = np.linalg.cholesky([[1, 0.6], [0.6, 1]])
    for t in range(1, 301):
        y[t] = LAGS @ y[t - 1] + factor @ rng.normal(size=2) * (3 if 100 <= t < 180 else 1)
    frame = pd.DataFrame(y * [1, 10], columns=["a", "b"])
    fit = rg.fit(rg.SwitchingVAR(switching={"state": ["variance"]}), frame)
    print(fit)
    assert fit.diagnostics.converged and fit.check()["passed"].all()
    assert np.abs(fit.breaks()["date"] - [100, 180]).max() <= 4
    truth = {"ar1[a,a]": 0.5, "ar1[a,b]": 0.03, "ar1[b,a]": 0.0, "last_correlation[a,b]": 0.6}
    assert_covers(fit.summary(), truth | {"last_variance[b]": 100}, 3)
    found = fit.impulse_responses(2, orthogonal=True).sel(quantile=0.5, regime=1) / [[1], [10]]
    np.testing.assert_allclose(found, [factor, LAGS @ factor, LAGS @ LAGS @ factor], atol=0.2)

    forecast = fit.forecast(3)
    draws = forecast.draws.xs(forecast.index[-1], axis=1, level=1)
    centre, half = draws.median(), draws.std() / 4
    near = ((draws - centre).abs() < half).all(axis=1).mean() / (2 * half).prod()
    assert np.exp(forecast.logpdf(centre).iloc[-1]) == pytest.approx(near, rel=0.15)
    np.testing.assert_allclose(forecast.logpdf([0.5, np.nan]), forecast["a"].logpdf(0.5))
