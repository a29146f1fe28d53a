import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxregimes as rg
from jaxregimes.inference.beliefs import filter_for
from jaxregimes.models.parts.filtering import ChainFilter
from jaxregimes.protocol import RECENT, pad_series, prior_for
from tests.support.interruption import interrupt_once

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
RNG = np.random.default_rng(0)
Y, X = RNG.normal(size=20) * np.repeat([1, 3], 10), RNG.normal(size=(20, 1))
DATES = 11


def enumerate_paths(model, state, data, hyper):
    """Every path of the dates in use, and its log density together with theirs."""
    n, regimes = int(data.n), model.as_regimes(state)
    paths = np.array(list(itertools.product(range(2), repeat=n)), np.int8)

    def fit(path):
        whole = state._replace(paths=state.paths.at[0, :n].set(path))
        return model.log_likelihood(whole, data, hyper)[:n].sum()

    moves = regimes.log_transition[0][paths[:, :-1], paths[:, 1:]].sum(axis=1)
    return paths, regimes.log_initial[0][paths[:, 0]] + moves + jax.jit(jax.vmap(fit))(paths)


@pytest.mark.parametrize(
    "options",
    [{"innovations": "t"}, {"switching": {"state": ["intercept"]}}],
    ids=["all-switch", "some-constant"],
)
def test_gains_breaks_and_ranks_match_enumeration(options, x64):
    model = rg.MarkovSwitchingARMA(**options).with_exog(("x",)).assembly
    own, hyper = model.filter, prior_for(model, Y, X)
    data = jax.tree.map(jnp.asarray, pad_series(Y, 1, 32, X))
    state = jax.jit(model.draw_prior)(jax.random.key(1), data, hyper)
    state = state._replace(paths=state.paths.at[0, :2].set(jnp.arange(2, dtype=jnp.int8)))
    begin, absorb = jax.jit(own.begin), jax.jit(own.absorb)

    belief, total = begin(state, data.first(3), hyper), 0.0
    for n in range(4, DATES + 1):
        belief, gain = absorb(belief, data.first(n), hyper)
        total += gain
    paths, logs = enumerate_paths(model, state, data.first(DATES), hyper)
    before = special.logsumexp(enumerate_paths(model, state, data.first(3), hyper)[1])
    assert total == pytest.approx(special.logsumexp(logs) - before)

    changes, weights = np.diff(paths, axis=1) != 0, special.softmax(logs)
    group = model.describe(state, data, hyper).groups["state"]
    lowest = np.argmin(list(group.parameters.values())[-1])
    events = [changes[:, -1], changes[:, -RECENT:].any(axis=1), paths[:, -1] == lowest]
    expected = [weights @ event for event in events]
    assert 0.001 < expected[1] < 0.999
    for one in (belief, begin(state, data.first(DATES), hyper)):
        np.testing.assert_allclose(own.regimes_now(one)["state"][:3], expected, atol=1e-9)


def test_it_serves_long_series_whose_one_chain_it_can_sum_out():
    served = [rg.MarkovSwitchingARMA(), rg.ReversibleJumpHMM(), rg.ChangePointARMA(q=0)]
    others = [rg.ChangePointARMA(), rg.InfiniteARMA(q=0), rg.ARMA(q=0)]
    assert all(filter_for(model, 1000) and not filter_for(model, 999) for model in served)
    assert not any(filter_for(model, 5000) for model in others)


@pytest.mark.verify
@pytest.mark.parametrize(
    "model",
    [rg.MarkovSwitchingARMA(), pytest.param(rg.ReversibleJumpHMM(3), marks=pytest.mark.extended)],
    ids=lambda model: model.name,
)
def test_a_backtest_over_gaps_is_that_of_drawn_states_and_resumes(model, tmp_path, monkeypatch):
    y = np.random.default_rng(0).normal(size=160) * np.tile(np.repeat([1, 3], 20), 4)
    y[[70, 131]] = np.nan

    def run(**more):
        return rg.backtest({"m": model}, y, start=110, horizons=[1, 3], particles=4096, **more)

    drawn = run()
    monkeypatch.setattr(ChainFilter, "least_dates", 0)
    summed = run()
    for field in ("log_score", "value_at_risk_0.05"):
        assert 0 < (summed.forecasts[field] - drawn.forecasts[field]).abs().mean() < 0.05
    for read in (
        lambda result: result.filtered_break_probability(),
        lambda result: result.filtered_break_probability(recent=True),
        lambda result: result.filtered_regime_probability(),
    ):
        assert (read(summed) - read(drawn)).abs().to_numpy().mean() < 0.02

    interrupt_once(monkeypatch, 140)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path)
    pd.testing.assert_frame_equal(run(checkpoint=tmp_path).forecasts, summed.forecasts)
