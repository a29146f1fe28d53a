import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxregimes as rg
from jaxregimes.kernels.paths.forward_backward import sample_path
from jaxregimes.kernels.transitions.finite_markov import with_stationary_start
from jaxregimes.models.arma.mean_form.windows import Windows
from tests.support.data import levels
from tests.support.enumeration import all_paths, frequency_p_value, path_posterior
from tests.support.evidence import assert_covers, assert_engines_give_the_evidence
from tests.support.geweke import every_site, failures, geweke_z
from tests.support.likelihood import assert_likelihood_is_the_programs, filtered, fixed

TAME = rg.ARMAPrior(
    0,
    1,
    spread=8,
    extra_degrees=6,
    shape_minimum=3,
    rate_minimum=0.5,
    mean_chain=rg.TransitionPrior(3, 1),
)
ALL = {"state": ["intercept", "ar", "variance"]}


def hamilton(**options):
    return rg.MarkovSwitchingARMA(form="mean", **options)


def test_drawn_windows_give_the_exact_posterior_of_the_path(x64):
    rng, windows, paths = np.random.default_rng(0), Windows(2, 2), all_paths(2, 7)
    law = with_stationary_start(jnp.array([[0.7, 0.3], [0.4, 0.6]]))
    table = rng.normal(size=(5, 8))
    codes = 4 * paths[:, 2:] + 2 * paths[:, 1:-1] + paths[:, :-2]
    exact = path_posterior(paths, *map(np.asarray, law), table[np.arange(5), codes].sum(axis=1))
    draw = jax.jit(jax.vmap(lambda key: windows.path(sample_path(key, *windows.law(law), table))))
    assert frequency_p_value(draw(jax.random.split(jax.random.key(0), 20_000)), exact, 2) > 0.001


def test_the_likelihood_is_the_programs(x64):
    y = np.random.default_rng(0).normal(size=12)
    model = hamilton(p=2, switching=ALL, innovations="t")
    assert_likelihood_is_the_programs(model, y)
    state, data, hyper = fixed(model, y)
    path, found = np.asarray(state.path[:12]), model.describe(state, data, hyper).groups
    mean, ar1, ar2, variance = (
        np.asarray(found["state"].parameters[name])[path]
        for name in ("long_run_mean", "ar1", "ar2", "variance")
    )
    z, degrees = y - mean, float(state.degrees)
    errors, scales = (
        z[2:] - ar1[2:] * z[1:-1] - ar2[2:] * z[:-2],
        np.sqrt(variance[2:] * (1 - 2 / degrees)),
    )
    exact = stats.t.logpdf(errors, degrees, scale=scales)
    np.testing.assert_allclose(model.log_likelihood(state, data, hyper)[:10], exact)


@pytest.mark.verify
@pytest.mark.parametrize(
    "model",
    [
        hamilton(p=2, prior=TAME),
        hamilton(switching=ALL, innovations="t", prior=TAME),
        hamilton(regressors=("x",), trend=True, season=2, prior=TAME),
    ],
    ids=["plain", "all", "terms"],
)
def test_the_sweep_keeps_the_joint_distribution(model):
    given = {
        "gaps": (3,),
        "exog": np.sin(np.arange(8.0) ** 2)[:, None] if model.regressors else None,
    }
    assert not failures(geweke_z(model, every_site, **given))
    wrong = jax.tree.map_with_path(
        lambda path, leaf: leaf * (1.1 if path[-1].name == "scale" else 1), model.hyperparameters()
    )
    assert failures(geweke_z(model, every_site, **given, sweep_hyper=wrong))


@pytest.mark.verify
def test_tempering_and_updates_give_the_evidence():
    y = np.array([0.3, 0.9, 0.1, 0.6, -1.2, -0.9, 0.8, 0.2, np.nan, 0.4])
    assert_engines_give_the_evidence(hamilton(prior=TAME), y, draws=1_000_000)


@pytest.mark.extended
def test_gnp_agrees_with_hamilton(x64):
    from statsmodels.tsa.statespace.tools import unconstrain_stationary_univariate

    y, model = levels("hamilton_gnp.csv"), hamilton(p=4)
    ar = np.array([0.014, -0.058, -0.247, -0.213])
    state, data, hyper = fixed(model, y)
    means = (jnp.array([[-0.359], [1.164]]) - hyper.location) / hyper.scale
    state = state._replace(
        law=with_stationary_start(jnp.array([[0.755, 0.245], [0.096, 0.904]])),
        means=state.means._replace(values=means),
        free=-jnp.arcsinh(unconstrain_stationary_univariate(ar))[None],
        precisions=state.precisions._replace(logs=jnp.log(hyper.scale**2 / 0.591)[None]),
    )
    assert filtered(model, state, data, hyper) == pytest.approx(-181.263, abs=0.005)
    fit = rg.fit(model, y)
    print(fit, fit.regimes(), fit.forecast(2), sep="\n")
    assert fit.diagnostics.converged
    reference = {(1, "long_run_mean"): 1.164, (2, "long_run_mean"): -0.359}
    reference |= {(1, "stay_probability"): 0.904, (2, "stay_probability"): 0.755}
    assert_covers(fit.regimes(count=2).loc["state"], reference)
    assert_covers(fit.summary(), {"variance": 0.591} | {f"ar{i + 1}": x for i, x in enumerate(ar)})
    assert (fit.recession_probability().loc["1974-10":"1975-01"] > 0.5).all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"q": 1}, "has no q"), ({"p": 8}, "histories"), ({"switching": "separate"}, "one chain")],
)
def test_what_it_lacks_is_refused(options, message):
    with pytest.raises(rg.InputError, match=message):
        hamilton(**options)
