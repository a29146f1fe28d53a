import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special

import jaxregimes as rg
from jaxregimes.inference.beliefs import filter_for
from jaxregimes.models.core.filtering import ChainFilter
from jaxregimes.protocol import RECENT
from jaxregimes.workflows.preparation import prepare
from tests.support.interruption import interrupt_once

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
RNG = np.random.default_rng(0)
Y, X = RNG.normal(size=20) * np.repeat([1, 3], 10), RNG.normal(size=(20, 1))
COUNTS, PAIR = np.round(np.abs(Y)), np.column_stack([Y, X[:, 0] * np.abs(Y)])


def two_chains(y=None, n=None):
    level, scale = rg.pieces.markov_chain("level", 2), rg.pieces.change_point_chain("scale", 1)
    with level.regimes:
        mean = numpyro.sample("mean", dist.Normal())
    with scale.regimes:
        sd = numpyro.sample("sd", dist.Gamma(4, 3))

    def law(j, k, past):
        return dist.StudentT(4, mean[j] + 0.3 * past[0], sd[k])

    rg.pieces.observe("y", law, level, scale, obs=y, n=n, lags=1)


def enumerate_paths(model, state, data, hyper):
    """Every way for the chains to cover the dates in use, and its log density together with theirs.
    The axes are the way, the chain and the date."""
    n, chains = int(data.n), model.unpack(state, data, hyper).chains
    each = []
    for chain, size in enumerate(chains.sizes):
        moves = np.broadcast_to(chains.moves(chain), (data.capacity, size, size))
        paths, logs = np.arange(size)[:, None], np.asarray(chains.log_initial[chain])
        for t in range(1, n):
            way, state_t = np.nonzero(np.isfinite(onward := logs[:, None] + moves[t, paths[:, -1]]))
            paths, logs = np.column_stack([paths[way], state_t]), onward[way, state_t]
        each.append(list(zip(paths, logs, strict=True)))
    ways = list(itertools.product(*each))
    paths = np.array([[path for path, _ in way] for way in ways], chains.paths.dtype)

    def fit(paths):
        whole = model.with_paths(state, chains.paths.at[:, :n].set(paths))
        return model.log_likelihood(whole, data, hyper)[:n].sum()

    regimes = np.stack([chains.regimes(c)[paths[:, c]] for c in range(len(each))], axis=1)
    return regimes, np.array([sum(log for _, log in w) for w in ways]) + jax.jit(jax.vmap(fit))(
        paths
    )


CASES = {
    "all-switch": (rg.MarkovSwitchingARMA(innovations="t"), Y, X, 11),
    "two-chains": (rg.MarkovSwitchingARMA(switching="separate", season=4), Y, X, 6),
    "covariates": (rg.MarkovSwitchingARMA(transition_covariates=("x",)), Y, X, 11),
    "hamilton": (rg.MarkovSwitchingARMA(form="mean", p=2), Y, X, 10),
    "counts": (rg.SwitchingCounts(trend=True), COUNTS, X, 11),
    "var": (rg.SwitchingVAR(switching="separate", innovations="t"), PAIR, X, 6),
    "program": (two_chains, Y, None, 7),
}


@pytest.mark.parametrize(
    "case", [c if c == "two-chains" else pytest.param(c, marks=pytest.mark.verify) for c in CASES]
)
def test_gains_breaks_and_ranks_match_enumeration(case, x64):
    model, y, exog, dates = CASES[case]
    exog = None if exog is None else pd.DataFrame({"x": exog[:, 0]})
    with jax.numpy_rank_promotion("allow"):  # which NumPyro needs
        check_against_enumeration(case, prepare(model, y, exog), dates)


def check_against_enumeration(case, problem, dates):
    own, (data, hyper) = problem.model.filter, jax.tree.map(jnp.asarray, problem[-2:])
    model, begin, absorb = own.model, jax.jit(own.begin), jax.jit(own.absorb)
    state = jax.jit(model.draw_prior)(jax.random.key(1), data, hyper)
    paths = model.unpack(state, data, hyper).chains.paths
    state = model.with_paths(
        state, paths.at[:, 1].set(paths[:, 0] ^ (4 if case == "hamilton" else 1))
    )

    belief, total = begin(state, data.first(3), hyper), 0.0
    for n in range(4, dates + 1):
        belief, gain = absorb(belief, data.first(n), hyper)
        total += gain
    paths, logs = enumerate_paths(model, state, data.first(dates), hyper)
    before = special.logsumexp(enumerate_paths(model, state, data.first(3), hyper)[1])
    assert total == pytest.approx(special.logsumexp(logs) - before)

    weights, groups = special.softmax(logs), model.describe(state, data, hyper).groups
    beliefs = [own.regimes_now(one) for one in (belief, begin(state, data.first(dates), hyper))]
    for (name, group), path in zip(groups.items(), paths.swapaxes(0, 1), strict=False):
        changes, lowest = np.diff(path) != 0, np.argmin(list(group.parameters.values())[-1])
        events = [changes[:, -1], changes[:, -RECENT:].any(axis=1), path[:, -1] == lowest]
        expected = [weights @ event for event in events]
        assert 1e-6 < expected[1] < 1 - 1e-6
        for found in beliefs:
            np.testing.assert_allclose(found[name][:3], expected, atol=1e-9)


def test_it_serves_long_series_whose_chains_it_can_sum_out():
    served = [rg.ReversibleJumpHMM(), rg.ChangePointARMA(q=0), rg.InfiniteARMA(q=0)]
    others = [rg.ChangePointARMA(), rg.InfiniteARMA(q=0, coupling=4), rg.ARMA(q=0)]
    assert all(filter_for(model, 1000) and not filter_for(model, 999) for model in served)
    assert not any(filter_for(model, 5000) for model in others)


@pytest.mark.verify
@pytest.mark.parametrize(
    "model",
    [
        rg.MarkovSwitchingARMA(),
        pytest.param(rg.MarkovSwitchingARMA(switching="separate"), marks=pytest.mark.extended),
        pytest.param(rg.ReversibleJumpHMM(3), marks=pytest.mark.extended),
    ],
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
