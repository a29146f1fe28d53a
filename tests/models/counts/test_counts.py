import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxregimes as rg
from jaxregimes.kernels.transitions.finite_markov import with_stationary_start
from jaxregimes.models.counts.binomial import Binomial
from jaxregimes.models.counts.moves import Conditionals
from jaxregimes.workflows.preparation import prepare
from tests.support.data import levels
from tests.support.enumeration import all_paths
from tests.support.evidence import assert_covers, assert_engines_give_the_evidence
from tests.support.geweke import every_site, failures, geweke_z
from tests.support.likelihood import assert_likelihood_is_the_programs, filtered, fixed

RNG = np.random.default_rng(0)
EXOG = pd.DataFrame({"x": RNG.normal(size=11), "exposure": RNG.uniform(0.5, 2, 11)})
TRIALS = EXOG.assign(exposure=[3, 9, 1, 8, 12, 6, 0, 5, 4, 4, 4.0])
Y = np.array([0, 2, 1, 7, 9, 4, 0, 1.0])
TAME = rg.CountPrior(0.3, 0.7, 0.4, 0.7)
LOOSE = rg.CountPrior(0.3, 0.7, 0.4, chain=rg.StickyPrior(2, 2))


def test_the_likelihood_is_the_sum_over_all_paths(x64):
    model = rg.SwitchingCounts(family="negative-binomial").with_exog(tuple(EXOG))
    table = EXOG.to_numpy()[:8]
    state, data, hyper = fixed(model, Y, table)
    x, paths, (initial, moves) = stats.zscore(table[:, 0]), all_paths(2, 8), state.law
    means = (
        table[:, 1]
        * np.exp(hyper.location + state.own[:, 0][paths] + (state.shared[0] * x)[None]).__array__()
    )
    shape = float(state.shape)
    logs = stats.nbinom.logpmf(Y, shape, shape / (shape + means)).sum(axis=1)
    logs += initial[paths[:, 0]] + moves[paths[:, :-1], paths[:, 1:]].sum(axis=1)
    assert filtered(model, state, data, hyper) == pytest.approx(special.logsumexp(logs))
    assert_likelihood_is_the_programs(model, Y, table)


@pytest.mark.verify
@pytest.mark.parametrize(
    "model",
    [
        rg.SwitchingCounts(prior=TAME),
        rg.SwitchingCounts(
            "infinite", "negative-binomial", switching_exog=True, max_regimes=3, prior=TAME
        ),
        rg.SwitchingCounts(family="binomial", trend=True, season=3, prior=TAME),
    ],
    ids=["poisson", "infinite", "binomial"],
)
def test_the_sweep_keeps_the_joint_distribution(model):
    model, exog = model.with_exog(tuple(EXOG)), TRIALS if model.family == "binomial" else EXOG
    options = {"exog": exog.to_numpy()[:8], "gaps": (3,)}
    assert not failures(geweke_z(model, every_site, **options))
    wrong = model.hyperparameters()._replace(location=np.float64(0.45))
    assert failures(geweke_z(model, every_site, **options, sweep_hyper=wrong))


@pytest.mark.verify
def test_splits_alone_keep_the_joint_distribution():
    model = rg.SwitchingCounts("infinite", switching_exog=True, max_regimes=3, prior=LOOSE)
    model = model.with_exog(tuple(EXOG))

    def split(key, state, data, hyper):
        (key, law_key), inner = jax.random.split(key), model.assembly
        moves = Conditionals(inner._emission(state, hyper), data, inner._own_scales(hyper))
        state, accepted = moves.split(key, state)
        law = inner.recurrent.chain.update(law_key, state.law, state.path, data.n, hyper.chain)
        return state._replace(law=law), accepted

    assert not failures(geweke_z(model, every_site, exog=EXOG.to_numpy()[:8], move=split))


@pytest.mark.verify
def test_a_split_or_merge_redraws_the_empty_regimes_from_their_prior(x64):
    """Geweke's test hardly sees this: on a few dates a freed regime is much like a new one."""
    model, _, _, data, hyper = prepare(rg.SwitchingCounts("infinite", max_regimes=3), [4, 6] * 9)
    inner, (data, hyper) = model.assembly, jax.tree.map(jnp.asarray, (data, hyper))

    def last_regime(key):
        state = model.start(key, data, hyper)
        state = state._replace(path=0 * state.path, own=0 * state.own)
        moves = Conditionals(inner._emission(state, hyper), data, inner._own_scales(hyper))
        state = moves.split(key, state)[0]
        return state.own[2, 0], (state.path[:18] == 2).any()

    values, held = jax.jit(lambda keys: jax.lax.map(last_regime, keys))(
        jax.random.split(jax.random.key(0), 2000)
    )
    np.testing.assert_allclose(values[~held].std(), rg.CountPrior().rate_scale, rtol=0.07)


def test_the_binomial_law_is_scipys(x64):
    y, trials, rate = np.array([0, 3, 7, 0, 400.0]), np.array([7, 7, 7, 0, 1000.0]), 0.37
    law, exact = (
        Binomial(jnp.full(5, special.logit(rate)), jnp.asarray(trials)),
        stats.binom(trials, rate),
    )
    np.testing.assert_allclose(law.log_density(y), exact.logpmf(y), atol=1e-9)
    found = law.summary(None, jnp.asarray(y))
    np.testing.assert_allclose(found, [trials * rate, exact.cdf(y - 1), exact.sf(y)], atol=1e-9)
    assert np.isneginf(law.log_density(trials + 1)).all()
    model = rg.SwitchingCounts(family="binomial", trend=True, season=3).with_exog(tuple(TRIALS))
    assert_likelihood_is_the_programs(model, Y, TRIALS.to_numpy()[:8])


def test_the_trials_are_the_first_column_and_may_be_constant():
    model, exog = rg.SwitchingCounts(family="binomial"), EXOG[:8].set_axis(["n", "x"], axis=1)
    bound = prepare(model, Y, exog.assign(n=10)).model
    assert (bound.exposure, bound.regressors) == (("n",), ("x",))
    for trials, message in [(5, "7 successes out of 5"), (9.5, "must be counts")]:
        with pytest.raises(rg.InputError, match=message):
            rg.fit(model, Y, exog=exog.assign(n=trials))
    with pytest.raises(rg.InputError, match="2 successes out of 1"):
        rg.fit(model, Y)


@pytest.mark.verify
def test_tempering_and_updates_give_the_evidence():
    y = np.where(np.arange(8) == 6, np.nan, Y)
    assert_engines_give_the_evidence(rg.SwitchingCounts(family="negative-binomial"), y, EXOG[:8])


@pytest.mark.extended
def test_the_earthquakes_agree_with_zucchini_and_macdonald(x64):
    y, model = levels("earthquakes.csv"), rg.SwitchingCounts()
    state, data, hyper = fixed(model, y)
    law = with_stationary_start(jnp.array([[0.9340, 0.0660], [0.1285, 0.8715]]))
    state = state._replace(law=law, own=jnp.log(jnp.array([[15.472], [26.125]])) - hyper.location)
    assert filtered(model, state, data, hyper) == pytest.approx(-342.318, abs=0.002)
    fit = rg.fit(model, y)
    print(fit, fit.regimes(), fit.forecast(2), sep="\n")
    assert fit.diagnostics.converged
    reference = {(1, "rate"): 15.472, (2, "rate"): 26.125}
    reference |= {(1, "stay_probability"): 0.9340, (2, "stay_probability"): 0.8715}
    assert_covers(fit.regimes().loc["state"], reference)


@pytest.mark.extended
def test_regimes_a_slope_and_the_dispersion_are_found():
    rng = np.random.default_rng(1)
    exog = pd.DataFrame({"x": rng.normal(size=302), "people": rng.uniform(50, 200, 302)})
    rate = np.repeat([0.02, 0.15, 0.02], 100)
    means = rate * (exog["people"] * np.exp(0.4 * (exog["x"] - exog["x"][:300].mean())))[:300]
    y = pd.Series(rng.negative_binomial(8, 8 / (8 + means)))
    fit = rg.fit(
        rg.SwitchingCounts("infinite", "negative-binomial", exposure="people"), y, exog=exog
    )
    print(fit)
    assert fit.diagnostics.converged and fit.check()["passed"].all()
    assert np.abs(fit.breaks()["date"] - [100, 200]).max() <= 2
    assert_covers(fit.summary(), {"x": 0.4, "dispersion": 1 / 8, "last_rate": 0.02}, 3)
    forecast = fit.forecast(2)
    assert (forecast.draws % 1 == 0).all(axis=None)
    chances = np.exp([forecast.logpdf(k).iloc[0] for k in range(4)])
    assert chances.sum() == pytest.approx(forecast.cdf(3).iloc[0], abs=0.02)
    with pytest.raises(rg.InputError, match="takes counts"):
        fit.update(2.5)
    with pytest.raises(rg.InputError, match="must be positive"):
        fit.forecast(1, exog=[0.0, -3.0])


@pytest.mark.parametrize(
    ("y", "exog", "message"),
    [(Y + 0.5, None, "takes counts"), (Y - 1, None, "takes counts"), (Y, EXOG[:8] - 1, "positive")],
)
def test_what_is_not_a_count_or_an_exposure_is_refused(y, exog, message):
    with pytest.raises(rg.InputError, match=message):
        rg.fit(rg.SwitchingCounts(), y, exog=exog)
