import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes import pieces
from jaxregimes.models.programs.model import as_model
from tests.models.programs.examples import COUNTS, STATE, STICKY, counts, switching_var
from tests.support.arma import arma_statistics, lively_prior, simulate_arma
from tests.support.evidence import assert_same_posterior, prior_sampling_evidence
from tests.support.geweke import failures, geweke_z


@pytest.fixture(scope="module")
def fit():
    return rg.fit(counts, COUNTS, warmup=150, draws=300)


def test_the_poisson_example_recovers_its_regimes(fit):
    assert fit.diagnostics.converged
    assert (fit.regime_probability("state").to_numpy().argmax(axis=1) == STATE).mean() > 0.97
    near = np.abs(fit.breaks()["date"].to_numpy()[:, None] - [30, 60, 90]) <= 2
    assert near.any(axis=0).all() and near.any(axis=1).all()
    np.testing.assert_allclose(fit.paths([0.5])["rate"][[10, 40], 0], [2, 9], rtol=0.2)
    assert "rate rose" in str(fit)
    assert len(fit.plot().axes) == 3
    plt.close("all")


def test_counts_are_forecast_as_counts(fit):
    forecast = fit.forecast(1)
    masses = np.exp([forecast.logpdf(k).iloc[0] for k in range(30)])
    assert masses.sum() == pytest.approx(1, abs=1e-4)
    assert forecast.mean.iloc[0] == pytest.approx(masses @ np.arange(30), abs=0.15)
    assert forecast.quantile(0.5).iloc[0] == np.searchsorted(masses.cumsum(), 0.5)


def test_a_saved_fit_needs_its_program(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(rg.load(path, counts).summary(), fit.summary())
    with pytest.raises(rg.InputError, match="Pass it too"):
        rg.load(path)


@pytest.mark.verify
def test_evidence_by_tempering_updating_and_backtest_is_that_of_the_prior():
    y = COUNTS[24:38].astype(float)
    first = rg.fit(counts, y[:9], particles=4096)
    exact = [
        prior_sampling_evidence(first.model, y[:n], hyper=first._posterior.hyper) for n in (9, 14)
    ]
    for fit, (value, error) in zip((first, first.update(y[9:])), exact, strict=True):
        assert abs(fit.log_evidence - value) < 4 * np.hypot(error, fit.log_evidence_se) < 0.5
    result = rg.backtest({"counts": counts}, y, start=9)
    assert result.forecasts["log_score"].sum() == pytest.approx(exact[1][0] - exact[0][0], abs=0.2)


@pytest.mark.extended
def test_the_var_example_recovers_its_regimes():
    state, slopes = np.arange(300) // 50 % 2, [[0.5, 0.2], [-0.1, 0.3]]
    truth = {"intercept": [[1, 0], [-1, 1]], "scale": [[0.5, 0.5], [1.5, 1]], "slopes": slopes}
    y = rg.simulate(switching_var, 300, state_path=state, root=np.eye(2), **truth).y
    fit = rg.fit(switching_var, y.set_axis(["a", "b"], axis=1), draws=400)
    assert fit.diagnostics.converged
    assert (fit.regime_probability("state").to_numpy().argmax(axis=1) == state).mean() > 0.97
    found = fit.summary().filter(like="slopes", axis=0)
    assert (np.abs(found["mean"] - np.ravel(slopes)) < 3.5 * found["sd"]).all()
    expected = np.array([-1, 1]) + slopes @ y.iloc[-1].to_numpy()
    assert fit.forecast(1, column="b").mean.iloc[0] == pytest.approx(expected[1], abs=0.35)


def infinite_arma(y=None, n=100):
    """The built-in model under `lively_prior(STICKY)`."""
    mean, variance = (pieces.sticky_hdp_chain(name, 3, STICKY) for name in ("mean", "variance"))
    centre = numpyro.sample("centre", dist.Normal(0, 0.5**0.5).expand([3]).to_event(1))
    root = numpyro.sample("root", dist.WishartCholesky(7, scale_tril=jnp.eye(3) / 12**0.5))
    shape = 1.5 + numpyro.sample("shape", dist.Exponential(1))
    rate = 0.5 + numpyro.sample("rate", dist.Gamma(3, 2))
    with mean.regimes:
        free = numpyro.sample(
            "free", dist.MultivariateNormal(centre, precision_matrix=root @ root.T)
        )
        intercept = numpyro.deterministic("intercept", 1.5 * free[:, 0])
        ar = numpyro.deterministic("ar1", jnp.tanh(free[:, 1] / 4))
        ma = numpyro.deterministic("ma1", jnp.tanh(free[:, 2] / 4))
    with variance.regimes:
        precision = numpyro.sample("precision", dist.Gamma(shape, rate))
        scale = numpyro.deterministic("variance", 1.5**2 / precision) ** 0.5

    def terms(m, v):
        return pieces.ARMATerms(intercept[m], scale[v], ar[m], ma[m])

    pieces.observe_arma("y", terms, mean, variance, obs=y, n=n)


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
def test_a_hand_written_infinite_arma_has_the_posterior_of_the_built_in_one():
    y = simulate_arma(0, 40, np.repeat([0, 1.5], 20), 0.3, 0.5, np.repeat([0.5, 3], [28, 12]))
    ours = rg.fit(rg.InfiniteARMA(max_regimes=3, prior=lively_prior(STICKY)), y)
    theirs = rg.fit(infinite_arma, y, draws=2000)
    names = [name for name in ours.summary().index if "long_run" not in name]
    assert theirs.summary().loc[names, "ess_bulk"].min() > 200
    assert_same_posterior(ours, theirs, names)


def sparse_level(y=None, n=100):
    chain = pieces.change_point_chain("state", 2, rg.TransitionPrior(4, 1.5))
    first, scale = numpyro.sample("first", dist.Normal()), numpyro.sample("scale", dist.Gamma(5, 5))
    steps = numpyro.sample(
        "steps", pieces.ThreeNormals(0.6, 0.1, 1.0, -2.5).expand([2]).to_event(1)
    )
    with chain.regimes:
        level = numpyro.deterministic("level", first + jnp.append(0.0, jnp.cumsum(steps)))
    pieces.observe(
        "y", lambda k, past: dist.Laplace(level[k] + past[0] / 2, scale), chain, obs=y, n=n, lags=1
    )


def level_statistics(sites):
    by_date = {"intercept": sites["level"][sites["state_path"]], "variance": sites["scale"] ** 2}
    return arma_statistics(sites | by_date) | {
        "in the slab": (jnp.abs(sites["steps"]) > 0.6).mean()
    }


@pytest.mark.verify
def test_the_sweep_of_a_program_with_a_shrinkage_prior_keeps_its_joint_distribution():
    y = np.random.default_rng(0).normal(size=9)
    model = as_model(sparse_level, y, None, ())
    assert not failures(geweke_z(model, level_statistics, hyper=model.hyperparameters(y)))


def program_with(extra, law=None, **options):
    def program(y):
        chain = pieces.markov_chain("state", 2)
        with chain.regimes:
            mean = numpyro.sample("mean", dist.Normal())
        given = {"obs": y} | {name: make(y, mean) for name, make in options.items()}
        pieces.observe("y", law or (lambda k: dist.Normal(mean[k])), chain, **given)
        extra(chain, mean)

    return program


def nothing(chain, mean):
    pass


@pytest.mark.parametrize(
    ("program", "cause"),
    [
        (program_with(lambda c, mean: numpyro.factor("f", mean[c].sum())), "outside the declared"),
        (program_with(lambda c, mean: numpyro.factor("f", c.path.sum())), "outside the declared"),
        (program_with(lambda c, mean: numpyro.factor("f", jnp.sum(c))), "outside the declared"),
        (program_with(lambda c, mean: jnp.where(c == 0, 1, 2)), "outside the declared"),
        (program_with(lambda *_: numpyro.sample("k", dist.Bernoulli(0.5))), "discrete site"),
        (program_with(lambda c, mean: numpyro.factor("f", mean[0])), "RegimeKernel"),
        (
            program_with(nothing, lambda k: dist.Normal(numpyro.sample("s", dist.Normal()))),
            "inside the obs",
        ),
        (program_with(nothing, lambda k: dist.Normal(jnp.zeros(120))), "one date's"),
        (program_with(nothing, obs=lambda y, mean: y - mean[0]), "not data"),
        (numpyro.handlers.scale(program_with(nothing), 0.5), "plate, mask, scale"),
        (numpyro.handlers.mask(program_with(nothing), False), "plate, mask, scale"),
        (lambda y: numpyro.sample("y", dist.Normal(), obs=y), "needs one pieces.observe"),
    ],
)
def test_what_cannot_be_sampled_exactly_is_refused_before_compiling(program, cause, monkeypatch):
    monkeypatch.setattr("jaxregimes.runtime.building.build", None)
    with pytest.raises(rg.InputError, match=cause):
        rg.fit(program, COUNTS)


def test_data_that_the_program_alters_or_cannot_produce_are_refused():
    with pytest.raises(rg.InputError, match="as they are"):
        rg.fit(program_with(nothing, obs=lambda y, mean: 2 * y), COUNTS)
    with pytest.raises(rg.InputError, match=r"2\.5 at position 7"):
        rg.fit(counts, np.where(np.arange(120) == 7, 2.5, COUNTS))
