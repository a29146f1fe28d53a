from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxregimes as rg
from jaxregimes import pieces
from jaxregimes.models.programs import moves
from jaxregimes.models.programs.model import Program, as_model
from tests.models.programs.examples import (
    COUNTS,
    counts,
    levels_on,
    mean_rates,
    moving_average,
    regime_statistics,
    switching_var,
)
from tests.support.geweke import failures, geweke_z

NOISE = np.random.default_rng(0).normal(size=9)
TEN_POINTS = np.array([0.1, -0.3, 0.2, 2.1, 1.7, 2.4, 0.0, -0.2, 1.9, 0.3])


def only(move, function):
    """A program's model whose sweep is `move`."""

    @dataclass(frozen=True, eq=False, repr=False)
    class Only(Program):
        def sweep(self, key, state, data, hyper, step_sizes):
            return move(key, state, self._target(data, hyper)), {}

    return Only(**vars(as_model(function, NOISE, None, ())))


def jump_and_redraw_the_matrix(key, state, target):
    (first, second), chain = jax.random.split(key), target.outline.chains[0]
    state = moves.jump(first, state, target, 0)[0]
    law = chain.law.update(second, state.laws[0], state.paths[0], target.data.n, chain.hyper)
    return state.with_chain(0, law, state.paths[0])


@pytest.mark.verify
@pytest.mark.parametrize(
    "function",
    [
        levels_on("reversible-jump"),
        levels_on("sticky"),
        pytest.param(moving_average, marks=pytest.mark.extended),
    ],
    ids=["reversible-jump", "sticky", "moving-average"],
)
def test_jumps_with_no_other_move_of_the_path(function):
    model = only(jump_and_redraw_the_matrix, function)
    assert not failures(geweke_z(model, regime_statistics, hyper=model.hyperparameters(NOISE)))


def castellano_and_scaccia(y):
    chain = pieces.reversible_jump_chain("state", 4)
    spread = numpyro.sample("spread", dist.InverseGamma(2, 2))
    rate = numpyro.sample("rate", dist.Gamma(0.2, 10 / jnp.ptp(y) ** 2))
    with chain.regimes:
        scale = (rate / numpyro.sample("precision", dist.Gamma(2, 1))) ** 0.5
        shift = numpyro.sample("shift", dist.Normal()) * scale * spread**0.5
        mean = numpyro.deterministic("mean", (y.min() + y.max()) / 2 + shift)
    pieces.observe("y", lambda k: dist.Normal(mean[k], scale[k]), chain, obs=y)


@pytest.mark.verify
@pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")  # the limit of four binds
def test_a_reversible_jump_program_gives_the_exact_posterior_of_the_number_of_regimes():
    fit = rg.fit(castellano_and_scaccia, TEN_POINTS, draws=8000)
    assert fit.diagnostics.converged
    exact = np.array([0.039, 0.338, 0.338, 0.285])
    np.testing.assert_allclose(fit.regime_counts()["state"], exact, atol=0.02)
    odds = exact * [4, 3, 2, 1]
    reweighted = fit.regime_counts(prior=[4, 3, 2, 1])["state"]
    np.testing.assert_allclose(reweighted, odds / odds.sum(), atol=0.02)


def echoing(y=None, n=100):
    chain = pieces.markov_chain("state", 2, rg.TransitionPrior(3, 1))
    with chain.regimes:
        level = numpyro.sample("level", dist.Normal())

    def law(k, past):
        return dist.Laplace(level[k] + 0.6 * past[0] - 0.5 * past[1], 0.5)

    pieces.observe("y", law, chain, obs=y, n=n, lags=2)


def gap_statistics(sites):
    """The errors' sizes and correlations, which the parameters' spread does not drown."""
    y, path, errors = sites["y"], sites["state_path"], [0.0]
    first, second = jnp.pad(y, (1, 0)), jnp.pad(y, (2, 0))
    for t, surplus in enumerate(y - sites["level"][path]):
        if "ma" in sites:
            errors.append(surplus - 0.4 * first[t] - sites["ma"][path[t]] * errors[-1])
        else:
            errors.append(surplus - 0.6 * first[t] + 0.5 * second[t])
    bounded = jnp.arctan(jnp.stack(errors[1:]))
    return regime_statistics(sites) | {
        f"errors {t} and {t + lag}": bounded[t] * bounded[t + lag]
        for lag in (0, 1, 2)
        for t in range(len(y) - lag)
    }


@pytest.mark.verify
@pytest.mark.parametrize("function", [echoing, moving_average])
def test_missing_values_with_no_other_move(function):
    model = only(lambda key, state, target: state, function)
    hyper = model.hyperparameters(NOISE)
    assert not failures(geweke_z(model, gap_statistics, hyper=hyper, gaps=(1, 2, 4, 7)))


@pytest.mark.verify
def test_a_program_with_gaps_is_fitted_updated_and_saved(tmp_path):
    y = COUNTS.astype(float)
    y[[5, 40, 41, 42, 100]] = np.nan  # interpolation gives counts that are not whole
    fit = rg.fit(counts, y, warmup=150, draws=300)
    assert fit.diagnostics.converged
    np.testing.assert_allclose(fit.paths([0.5])["rate"][[5, 41], 0], mean_rates(y), rtol=0.025)
    fit.save(path := tmp_path / "fit.nc")
    updated = rg.load(path, counts).update([np.nan, 10.0])
    assert len(updated.y) == 122
    assert updated.forecast(1).mean.iloc[0] == pytest.approx(fit.forecast(1).mean.iloc[0], abs=0.5)


def test_gaps_in_several_series_are_refused():
    y = np.random.default_rng(0).normal(size=(30, 2))
    y[7, 1] = np.nan
    with pytest.raises(rg.InputError, match="several series cannot have missing values"):
        rg.fit(switching_var, y)
