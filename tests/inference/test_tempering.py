"""Tempering, on a posterior with two modes that no sweep can cross between."""

from collections import OrderedDict
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxregimes as rg
from jaxregimes.inference import tempering
from jaxregimes.inference.sweeps import Chain
from jaxregimes.protocol import Description, Future, Group, Model, Schedule, pad_series
from jaxregimes.runtime.compiled import make_seeds
from tests.support.arma import simulate_arma
from tests.support.evidence import assert_same_posterior

Y, NOISE, PRIOR_MEAN = np.array([2.1, 1.9, 2.0, 2.2, 1.8, 2.0]), 0.2, 0.3
GRID = np.linspace(-6, 6, 24_001)


@dataclass(frozen=True)
class Square(Model):
    """y is noise about the square of a root, whose prior is normal. Chains start at `first`, or on
    either side if that is zero."""

    first: float = 0.0
    name, lags, schedule = "square", 0, Schedule(64, 1000, 2)
    program = sites = advance = None

    def hyperparameters(self, y=None, exog=None):
        return ()

    def draw_prior(self, key, data, hyper):
        return PRIOR_MEAN + jax.random.normal(key)

    def start(self, key, data, hyper):
        return self.first + (self.first == 0) * jnp.sign(jax.random.normal(key))

    def log_likelihood(self, root, data, hyper):
        return jax.scipy.stats.norm.logpdf(data.y, root**2, NOISE)

    def sweep(self, key, root, data, hyper, step_sizes):
        def height(root):
            return (
                data.powers @ self.log_likelihood(root, data, hyper) - (root - PRIOR_MEAN) ** 2 / 2
            )

        step_key, threshold_key = jax.random.split(key)
        new = root + 0.06 * jax.random.normal(step_key)
        accept = -jax.random.exponential(threshold_key) < height(new) - height(root)
        return jnp.where(accept, new, root), {"walk": accept * 1.0}

    def describe(self, root, data, hyper):
        group = Group(
            jnp.zeros(data.capacity, jnp.int8), jnp.ones(1, bool), OrderedDict(root=root[None])
        )
        return Description(OrderedDict(state=group), OrderedDict(), OrderedDict())

    def forecast(self, key, root, data, hyper, horizon):
        location, scale = jnp.full(horizon, root**2), jnp.full(horizon, NOISE)
        return Future(location + scale * jax.random.normal(key, (horizon,)), location, scale)


def log_joint(temperature=1.0):
    fit = stats.norm.logpdf(Y[:, None], GRID**2, NOISE).sum(axis=0)
    return temperature * fit + stats.norm.logpdf(GRID, PRIOR_MEAN)


def assert_exact(posterior):
    positive = special.softmax(log_joint())[GRID > 0].sum()
    assert (posterior.states > 0).mean() == pytest.approx(positive, abs=0.05)
    evidence = special.logsumexp(log_joint()) + np.log(GRID[1] - GRID[0])
    assert posterior.log_evidence.mean() == pytest.approx(evidence, abs=0.15)


def test_stuck_chains_are_tempered_and_give_the_weights_and_the_evidence():
    fit = rg.fit(Square(), Y, chains=8)
    assert (fit.settings["moves"], fit.diagnostics.stopped) == ("tempering", "target")
    assert fit.settings["lengthened"] <= fit.settings["budget"]
    assert_exact(fit._posterior)


@pytest.mark.verify
@pytest.mark.parametrize("first", [-1.4, 1.4])
def test_the_weights_come_out_right_from_either_mode(first):
    fit = rg.fit(Square(first), Y, chains=8, budget=1)
    assert (np.sign(fit._posterior.states) == np.sign(first)).all()
    job = tempering.mcmc.Job(fit._data, (), 0)
    assert_exact(tempering.temper(fit.model, job, fit._posterior, 32))


def test_a_run_that_cannot_afford_it_says_what_its_chains_share():
    with pytest.warns(rg.ConvergenceWarning, match="disagree on root"):
        fit = rg.fit(Square(), Y, chains=8, budget=4)
    assert "moves" not in fit.settings
    assert fit.diagnostics.shared == ("the forecast",)
    assert "means of root are -1.4" in fit.diagnostics.stories[0]


@pytest.mark.verify
def test_rounds_keep_every_rung_at_its_own_law():
    """As in Geweke's test, each ladder starts from exact draws."""
    rng, temperatures, count = np.random.default_rng(0), np.linspace(0, 1, 17) ** 4, 4000
    laws = special.softmax([log_joint(temperature) for temperature in temperatures], axis=1)
    starts = np.column_stack([rng.choice(GRID, count, p=law) for law in laws])
    model, data, ends = Square(1.0), pad_series(Y, 0), []
    for seed, roots in zip(make_seeds(0, count=count), starts, strict=True):
        ladder = tempering.Ladder(Chain(roots, {}), temperatures, np.zeros(17, np.int32))
        ends.append(tempering._rounds(model, seed, ladder, data, (), 0, 20, False)[0].chains.state)
    scores = []
    for statistic in (np.sign, lambda root: np.abs(root**2 - 2)):
        values = statistic(np.array(ends))
        scores.append((values.mean(axis=0) - laws @ statistic(GRID)) / values.std(axis=0))
    assert np.abs(scores).max() * np.sqrt(count) < 4.5


def test_rungs_move_towards_the_refusals():
    temperatures = np.linspace(0, 1, 5) ** 4
    np.testing.assert_allclose(tempering.respace(temperatures, np.full(4, 0.3)), temperatures)
    spaced = tempering.respace(temperatures, np.array([0, 0, 0, 0.9]))
    assert (spaced[0], spaced[-1]) == (0, 1)
    assert (spaced[1:] > temperatures[3]).all()


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
@pytest.mark.parametrize("model", [rg.InfiniteARMA(), rg.InfiniteHMM()], ids=lambda m: m.name)
def test_tempered_chains_give_the_particles_evidence(model):
    """They ask no more of a model than particles do, so two models stand for all."""
    y = simulate_arma(0, 24, 0, 0.3, 0, np.repeat([1, 4], [14, 10]))
    y[9] = np.nan if model.name == "ihmm" else y[9]
    short = rg.fit(model, y, method="mcmc", warmup=64, draws=300, thin=1)
    job = tempering.mcmc.Job(short._data, short._posterior.hyper, 0)
    tempered = rg.Fit(model, short.y, tempering.temper(short._sampled, job, short._posterior, 32))
    particles = rg.fit(model, y, particles=512)
    assert_same_posterior(tempered, particles, ["log_likelihood"])
    assert tempered._posterior.log_evidence is not None
    error = np.hypot(tempered.log_evidence_se, particles.log_evidence_se)
    assert tempered.log_evidence == pytest.approx(particles.log_evidence, abs=min(4.5 * error, 0.5))
