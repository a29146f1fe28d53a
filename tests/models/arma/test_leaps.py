"""Leaps: exact, and enough to settle the modes of simple series."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxregimes as rg
from jaxregimes.inference import mcmc, particles
from jaxregimes.inference.gaps import sampled_model
from jaxregimes.inference.mixing import mixing
from jaxregimes.inference.modes import weighing
from jaxregimes.inference.modes.guides import with_guides
from jaxregimes.inference.sweeps import Chain, initial_step_sizes
from jaxregimes.kernels.regression import precisions
from jaxregimes.models.arma.splits import RegimeSplits
from jaxregimes.models.parts.equation import Equation
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.protocol import Schedule, pad_series
from jaxregimes.runtime.compiled import make_seeds
from jaxregimes.runtime.placement import concatenate, take
from jaxregimes.workflows.preparation import prepare
from tests.support.arma import NINE_POINTS, arma_statistics, late_step, lively_prior, three_slopes
from tests.support.geweke import failures, geweke_z

LIVELY = lively_prior(rg.StickyPrior(2, 2, 3, 1, 3, 1.5))
FINITE = lively_prior(rg.TransitionPrior(stay=2, leave=1.5))
STEPS = 40


@dataclass(frozen=True)
class LeapsAlone(rg.InfiniteARMA):
    """A class of its own, so that its sweep is compiled afresh."""


@dataclass(frozen=True)
class FiniteLeapsAlone(rg.MarkovSwitchingARMA):
    pass


@dataclass(frozen=True)
class ChangePointLeapsAlone(rg.ChangePointARMA):
    pass


@pytest.fixture
def paths_only_leap(monkeypatch):
    """On so few dates, other moves of the paths would wash out much of a mistake."""
    monkeypatch.setattr(Equation, "move_path", lambda self, key, regimes, *_: (regimes.paths, {}))
    monkeypatch.setattr(
        RegimeSplits, "apply", lambda self, key, _, state, data, h: (state, data, {})
    )


@pytest.fixture
def only_leaps(paths_only_leap, monkeypatch):
    """Nor do the regimes' values move otherwise. The precisions' shape then stays where it began,
    which suits only a test that starts from the prior."""

    def empty_precisions(key, current, occupied, counts, squares, hyper):
        shape = hyper.shape_minimum + current.shape_excess
        logs = precisions.log_gamma(key, jnp.full(len(occupied), shape))
        logs -= jnp.log(hyper.rate_minimum + current.rate_excess)
        return current._replace(logs=jnp.where(occupied, current.logs, logs))

    monkeypatch.setattr(precisions, "update", empty_precisions)
    monkeypatch.setattr(MeanEquation, "move", lambda self, key, values, *_: (values, jnp.ones(())))


NAMED = {"level": ["intercept"], "rest": ["ma", "variance"]}
ALONE = {
    "separate": LeapsAlone(max_regimes=3, prior=LIVELY),
    "joint t": LeapsAlone(2, 0, "cp", "joint", 3, LIVELY, innovations="t"),
    "named": LeapsAlone(switching=NAMED, max_regimes=3, prior=LIVELY),
    "finite": FiniteLeapsAlone(3, 1, 1, "separate", FINITE),
    "change-point": ChangePointLeapsAlone(2, 1, 1, FINITE, switching="separate"),
}


@pytest.mark.verify
@pytest.mark.usefixtures("only_leaps")
@pytest.mark.parametrize("case", ALONE)
def test_geweke_of_leaps_alone(case):
    assert not failures(geweke_z(ALONE[case], arma_statistics, steps=STEPS, guided=True))


@pytest.mark.verify
def test_geweke_of_the_whole_guided_sweep_with_t_errors_and_gaps():
    model = rg.InfiniteARMA(max_regimes=3, prior=LIVELY, innovations="t")
    assert not failures(geweke_z(model, arma_statistics, gaps=(3,), guided=True))


@pytest.mark.parametrize("loose", [(), ("ar", "ma")])
@pytest.mark.usefixtures("x64")
def test_free_values_invert_the_terms_with_the_right_jacobian(loose):
    mean = MeanEquation(4, 2, ("x",), loose)
    free = 3 * np.random.default_rng(0).normal(size=(1, mean.size))
    np.testing.assert_allclose(mean.free(mean.terms(jnp.asarray(free))), free, atol=1e-9)
    jacobian = jax.jacfwd(mean.terms)(jnp.asarray(free[0]))[1:5, 1:5]
    assert mean.log_ar_slopes(free).sum() == pytest.approx(np.linalg.slogdet(jacobian)[1])


WEIGHED = {
    "change-point": (rg.ChangePointARMA(2, 1, 0, FINITE), None),
    "separate": (rg.InfiniteARMA(max_regimes=3, prior=LIVELY), None),
    "each, with t": (rg.InfiniteARMA(2, 0, "cp", "each", 2, LIVELY, innovations="t"), None),
    "only the variance": (rg.MarkovSwitchingARMA(2, 1, 1, {"v": ["variance"]}, FINITE), None),
    "regressor": (rg.MarkovSwitchingARMA(3, 0, 1, prior=FINITE, switching_exog=False), "exog"),
    "a season and a gap": (rg.MarkovSwitchingARMA(2, 1, 0, prior=FINITE, season=2), "gap"),
}


@pytest.mark.verify
@pytest.mark.parametrize("case", WEIGHED)
def test_the_proposals_weights_give_the_evidence_that_the_prior_does(case, monkeypatch):
    """So every density in a leap is right, constants and all."""
    assert abs(bridge_error(*WEIGHED[case], monkeypatch)) < 0.12


def bridge_error(model, extra, monkeypatch):
    batches, y = (
        4 if isinstance(model, rg.ChangePointARMA) else 20,
        np.array([0.2, *NINE_POINTS[:7]]),
    )
    y[4] = np.nan if extra == "gap" else y[4]
    exog = pd.DataFrame({"x": np.sin(np.arange(8))}) if extra == "exog" else None
    monkeypatch.setattr("jaxregimes.workflows.preparation.check_fittable", lambda *_: None)
    model, _, _, data, hyper = prepare(model, y, exog, lambda n: n + 2)
    model, seeds = sampled_model(model, data), make_seeds(0, count=2)
    states, logs = concatenate(list(weighed_prior_draws(model, data, hyper, batches)))
    exact, shares = special.logsumexp(logs) - np.log(len(logs)), special.softmax(logs)
    assert (shares**2).sum() ** 0.5 < 0.04, "the reference is too noisy"
    draws = take(states, np.random.default_rng(0).choice(len(logs), 1024, p=shares))
    guided = with_guides(model, take(draws, slice(128)), data, hyper)
    offer = weighing.offer(model, seeds[0], 4096, guided, hyper)
    drawn = weighing.weigh(model, seeds[1], take(draws, slice(128, None)), guided, hyper)
    bridged = weighing.bridge(offer.log_weights, drawn)
    print(exact, offer.log_evidence, bridged)
    return bridged - exact


def weighed_prior_draws(model, data, hyper, batches):
    """Draws from the prior, and their posterior weights."""
    seeds = make_seeds(7, count=batches * 2**16).reshape(batches, -1, 2)
    for batch in seeds:
        states = particles.draw_start(model, batch, data, hyper)
        yield states, particles.tempered_heights(model, states, data, hyper)


def story(paths, n):
    """0 for no change, 1 for the mean's alone, 2 for the variance's alone and 3 for both."""
    return (paths[..., 1:n] != paths[..., : n - 1]).any(axis=-1) @ np.array([1, 2])


@pytest.mark.verify
@pytest.mark.usefixtures("paths_only_leap")
def test_two_separated_stories_get_their_exact_weights_from_either_start():
    prior = lively_prior(rg.StickyPrior(12, 1, 3, 1, 3, 1.5))
    model, y = LeapsAlone(0, 0, max_regimes=2, prior=prior), [0.3, -0.5, 0.4, -0.2, 7, 3]
    data, hyper = pad_series(np.array(y), 0, len(y)), model.hyperparameters()
    kinds, logs, best = [], [], []
    for states, heights in weighed_prior_draws(model, data, hyper, 100):
        kinds.append(story(states.paths, len(y)))
        logs.append(heights)
        best.append(
            take(states, [np.where(kinds[-1] == k, heights, -np.inf).argmax() for k in (1, 2, 0)])
        )
    weights, kinds = special.softmax(np.concatenate(logs)), np.concatenate(kinds)
    exact = np.bincount(kinds, weights)
    exact_error = np.sqrt(
        [((weights * ((kinds == k) - p)) ** 2).sum() for k, p in enumerate(exact)]
    )
    print(exact, exact_error)
    assert exact[1:3].min() > 0.1

    guided = with_guides(model, concatenate(best[:16]), data, hyper)
    for start in range(2):
        chain = Chain(take(best[-1], start), initial_step_sizes(model))
        seed = make_seeds(start, count=1)[0]
        told = story(
            mcmc.run_chain(model, seed, chain, guided, hyper, Schedule(100, 20_000, 20))[1].paths,
            len(y),
        )
        for kind, share in enumerate(exact):
            ess = mixing((told == kind)[None] * 1.0)[0]
            error = np.hypot(exact_error[kind], np.sqrt(share * (1 - share) / ess))
            print(start, kind, (told == kind).mean(), error)
            assert error < 0.015
            assert abs((told == kind).mean() - share) < 4 * error


@pytest.mark.extended
@pytest.mark.parametrize(
    ("y", "dates"), [(late_step(), [195]), (three_slopes(), [60, 140])], ids=["step", "slopes"]
)
def test_simple_series_converge_within_twice_the_first_length(y, dates):
    fit = rg.fit(rg.InfiniteARMA(), y)
    assert fit.diagnostics.stopped == "target"
    assert fit.settings["lengthened"] <= 2
    breaks = fit.breaks()
    assert set(breaks["group"]) == {"mean"}
    np.testing.assert_allclose(breaks["date"], dates, atol=3)


@pytest.mark.extended
def test_particles_find_the_slopes():
    fit = rg.fit(rg.InfiniteARMA(), three_slopes(), method="smc")
    print(fit)
    assert fit.diagnostics.converged
    np.testing.assert_allclose(fit.breaks()["date"], [60, 140], atol=3)
