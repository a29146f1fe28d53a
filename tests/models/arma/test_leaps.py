"""Leaps, hand-overs and ridge moves: exact, and enough to settle the stories of simple series."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxregimes as rg
from jaxregimes.inference import mcmc, particles
from jaxregimes.inference.guides import with_guides
from jaxregimes.inference.mixing import mixing
from jaxregimes.inference.sweeps import Chain, initial_step_sizes
from jaxregimes.kernels.paths import guided_paths
from jaxregimes.kernels.regression.normal_wishart import Coefficients
from jaxregimes.kernels.transitions import hdp_given_path
from jaxregimes.models.arma.leaps import handover, ridges
from jaxregimes.models.arma.leaps.terms import ChainTerms
from jaxregimes.models.arma.splits import RegimeSplits
from jaxregimes.models.parts.equation import Equation
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.protocol import Schedule, pad_series
from jaxregimes.runtime.compiled import make_seeds
from jaxregimes.runtime.placement import concatenate, take
from tests.support.arma import arma_statistics, late_step, lively_prior, three_slopes
from tests.support.geweke import failures, geweke_z

LIVELY = lively_prior(rg.StickyPrior(2, 2, 3, 1, 3, 1.5))
STEPS = 160  # a sweep has few leaps, so a mistake in them takes this long to show clearly


@dataclass(frozen=True)
class LeapsAlone(rg.InfiniteARMA):
    """A class of its own, so that its sweep is compiled afresh."""


@pytest.fixture
def only_leaps(monkeypatch):
    """On so few dates, other moves of the paths would wash out much of a mistake."""
    monkeypatch.setattr(Equation, "move_path", lambda self, key, regimes, *_: (regimes.paths, {}))
    monkeypatch.setattr(
        RegimeSplits, "apply", lambda self, key, _, state, data, h: (state, data, {})
    )


@pytest.mark.verify
@pytest.mark.usefixtures("only_leaps")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"p": 2, "q": 0, "switching": "joint", "innovations": "t"},
        {"switching": {"level": ["intercept"], "rest": ["ma", "variance"]}},
    ],
    ids=["separate", "joint t", "named"],
)
def test_geweke_with_no_other_move_of_the_paths(options):
    model = LeapsAlone(max_regimes=3, prior=LIVELY, **options)
    assert not failures(geweke_z(model, arma_statistics, steps=STEPS, guided=True))


@pytest.mark.verify
def test_geweke_of_the_whole_guided_sweep_with_t_errors_and_gaps():
    model = rg.InfiniteARMA(max_regimes=3, prior=LIVELY, innovations="t")
    assert not failures(geweke_z(model, arma_statistics, gaps=(3,), guided=True))


def mixture_ignored(right):
    return lambda *given: 0 * right(*given)


def weights_halved(right):
    return lambda *given: right(*given) / 2


def window_not_reversed(right):
    def wrong(*given):
        path, logs = right(*given)
        return path, logs[::-1]

    return wrong


@pytest.mark.verify
@pytest.mark.usefixtures("only_leaps")
@pytest.mark.parametrize(
    ("module", "name", "mistake"),
    [
        (guided_paths, "log_path_probabilities", mixture_ignored),
        (hdp_given_path, "log_prior_over_proposal", weights_halved),
        (handover, "redraw_window", window_not_reversed),
    ],
    ids=["path", "weights", "handover"],
)
def test_geweke_catches_a_mistake_in(module, name, mistake, monkeypatch):
    monkeypatch.setattr(module, name, mistake(getattr(module, name)))
    switching = {name: ["intercept"], "variance": ["variance"]}
    model = LeapsAlone(0, 0, switching=switching, max_regimes=3, prior=LIVELY)
    assert failures(geweke_z(model, arma_statistics, steps=STEPS, guided=True))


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
@pytest.mark.usefixtures("only_leaps")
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
            mcmc.run_chain(model, seed, chain, guided, hyper, Schedule(100, 20_000, 5))[1].paths,
            len(y),
        )
        for kind, share in enumerate(exact):
            ess = mixing((told == kind)[None] * 1.0)[0]
            error = np.hypot(exact_error[kind], np.sqrt(share * (1 - share) / ess))
            print(start, kind, (told == kind).mean(), error)
            assert error < 0.015
            assert abs((told == kind).mean() - share) < 4 * error


@pytest.mark.verify
@pytest.mark.parametrize("planted", [False, True], ids=["right", "no Jacobian"])
def test_ridge_moves_keep_exact_draws_exact(planted, monkeypatch):
    """Of two regimes near a unit root, given their path and unit errors."""
    if planted:
        monkeypatch.setattr(ChainTerms, "stretch", lambda self, free: jnp.ones_like(free[:, 1:]))
    rng, count, hyper = (
        np.random.default_rng(0),
        2_000_000,
        rg.ARMA().hyperparameters().coefficients,
    )
    y, path = np.array([0, 0.5, 1.5, 1.8, 3.0, 2.7, 4.1]), np.array([0, 0, 0, 1, 1, 1])
    # The precision is Wishart, so that the values are matrix Student-t.
    roots = rng.normal(size=(count, 3 + int(hyper.extra_degrees), 3)) / np.sqrt(hyper.spread)
    lower = np.linalg.cholesky(roots.mT @ roots)
    values = np.linalg.solve(lower.mT, rng.normal(size=(count, 3, 2))).mT
    errors, logs = np.zeros(count), np.zeros(count)
    for t, state in enumerate(path):
        intercept, ar, ma = values[:, state, 0], *np.tanh(values[:, state, 1:] / 4).T
        errors = y[t + 1] - intercept - ar * y[t] - ma * errors
        logs -= errors**2 / 2
    before = values[rng.random(count) < np.exp(logs - logs.max())]

    def move(key, free):
        data = jax.tree.map(jnp.asarray, pad_series(y, 1, 6))
        terms = ChainTerms(MeanEquation(1, 1), np.arange(3), jnp.zeros((6, 3)), data)

        def step(free, key):
            current = Coefficients(jnp.zeros(3), jnp.eye(3), free)
            return ridges.follow_ridges(key, terms, current, jnp.asarray(path), jnp.ones(6), hyper)

        return jax.lax.scan(step, free, jax.random.split(key, 20))[0]

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), len(before))
        after = np.asarray(jax.jit(jax.vmap(move))(keys, before))
    old, new = (np.concatenate([np.tanh(x / 4), np.tanh(x / 4) ** 2], 1) for x in (before, after))
    scores = (new - old).mean(axis=0) / (new - old).std(axis=0) * np.sqrt(len(old))
    print(len(old), scores)
    assert len(old) > 3000
    assert np.corrcoef(old[:, 1, 1], new[:, 1, 1])[0, 1] < 0.5
    assert (np.abs(scores).max() > 4) == planted


@pytest.mark.verify
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("y", "dates"), [(late_step(), [195]), (three_slopes(), [60, 140])], ids=["step", "slopes"]
)
def test_simple_series_converge_within_twice_the_first_length(y, dates, seed):
    fit = rg.fit(rg.InfiniteARMA(), y, seed=seed)
    assert fit.diagnostics.stopped == "target"
    assert fit.settings["lengthened"] <= 2
    breaks = fit.breaks()
    assert set(breaks["group"]) == {"mean"}
    np.testing.assert_allclose(breaks["date"], dates, atol=3)


@pytest.mark.verify
def test_particles_find_the_slopes():
    fit = rg.fit(rg.InfiniteARMA(), three_slopes(), method="smc")
    print(fit)
    assert fit.diagnostics.converged
    np.testing.assert_allclose(fit.breaks()["date"], [60, 140], atol=3)
