import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxregimes as rg
from jaxregimes.kernels.volatility import grid_filter
from jaxregimes.kernels.volatility.log_volatility import AR1
from tests.support.exact_filters import (
    chain_scores,
    simulate_volatility,
)
from tests.support.interruption import interrupt_once

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
MOVES, SIZES = np.array([[0.97, 0.03], [0.3, 0.7]]), np.array([1.0, 2.5])
SV = rg.StochasticVolatility()


def fine_chain(process, y):
    """The pair of a state and a log variance as one chain, after a date known to be (0, 0)."""
    nodes = np.arange(-150, 151) * 0.7 * process.scale
    moves = stats.norm.pdf(nodes[None], process.persistence * nodes[:, None], process.scale)
    moves = np.kron(MOVES, moves / moves.sum(axis=1, keepdims=True))
    densities = stats.norm.pdf(y[:, None], 0, np.kron(SIZES, np.exp(nodes / 2))[None])
    return np.tile(nodes, 2), moves[150], moves, densities


@jax.jit
def run_filter(process, y):
    def step(grid, value):
        def log_density(nodes):
            return jax.scipy.stats.norm.logpdf(value, 0, SIZES[:, None] * jnp.exp(nodes / 2)[None])

        grid, *rest = grid_filter.step(grid, process, MOVES, log_density)
        return grid, (grid, *rest)

    return jax.lax.scan(step, grid_filter.known(0, 0.0, 2, process), y)[1]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("persistence", "vol_of_vol"), [(0.985, 0.18), (0.999, 0.03), (0.5, 1.0)])
def test_the_moving_grid_scores_as_a_fine_fixed_one_does(persistence, vol_of_vol):
    process = AR1(0.0, persistence, vol_of_vol)
    y = simulate_volatility(0, 1000, persistence, vol_of_vol, 6)
    y *= 1 / y[:20].std()
    _, ours, sound = run_filter(process, y)
    exact = chain_scores(*fine_chain(process, y)[1:])
    assert sound.all()
    assert abs(ours.sum() - exact.sum()) < 0.05
    assert np.abs(ours - exact).max() < 0.03


@pytest.mark.usefixtures("x64")
def test_a_crash_is_not_believed():
    assert not run_filter(AR1(0.0, 0.985, 0.18), np.array([1.0, -73.0]))[2][-1]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("vol_of_vol", [0.18, 0.02])
def test_backward_draws_have_the_smoothed_law(vol_of_vol):
    """Of the states, the level and the shocks; at 0.02 the nodes are further apart than those."""
    process, y = AR1(0.0, 0.995, vol_of_vol), simulate_volatility(1, 150, degrees=5)
    grids, count = run_filter(process, y)[0], 10_000

    def backward(later, row):
        grid = grid_filter.given_next(row[0], process, jnp.asarray(MOVES).T[later[0]], later[1])
        return (grid_filter.draw(row[1], grid),) * 2

    def path(uniforms):
        last = grid_filter.draw(uniforms[-1], jax.tree.map(lambda leaf: leaf[-1], grids))
        earlier = jax.tree.map(lambda leaf: leaf[:-1], (grids, uniforms))
        return jax.lax.scan(backward, last, earlier, reverse=True)[1]

    uniforms = np.random.default_rng(0).random((count, len(y), 3))
    states, logs = map(np.asarray, jax.jit(lambda rows: jax.lax.map(path, rows))(uniforms))

    nodes, first, moves, densities = fine_chain(process, y)
    filtered = [first * densities[0]]
    for row in densities[1:]:
        filtered.append(filtered[-1] / filtered[-1].sum() @ moves * row)
    later = filtered[-1] / filtered[-1].sum()
    for t in range(len(y) - 2, 99, -1):
        pairs = filtered[t][:, None] * moves * (later / (filtered[t] @ moves + 1e-300))[None]
        later = pairs.sum(axis=1)
    shocks = (nodes[None] - 0.995 * nodes[:, None]) ** 2
    for draws, exact in [
        (states[:, 100], later[301:].sum()),
        (logs[:, 100], later @ nodes),
        (logs[:, 100] ** 2, later @ nodes**2),
        ((logs[:, 101] - 0.995 * logs[:, 100]) ** 2, (pairs * shocks).sum()),
    ]:
        assert draws.mean() == pytest.approx(exact, abs=4 * draws.std() / count**0.5)


@pytest.mark.extended
def test_a_backtest_over_gaps_and_a_crash_resumes_to_the_same_result(tmp_path, monkeypatch):
    y = simulate_volatility(0, 300)
    y[[150, 251, 252, 280]], y[260] = np.nan, -40.0

    def run(**more):
        return rg.backtest({"sv": SV}, y, start=240, particles=64, **more).forecasts

    whole = run()
    assert whole["value_at_risk_0.05"].iloc[19] < 2 * whole["value_at_risk_0.05"].iloc[17]

    interrupt_once(monkeypatch, 280)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path)
    assert run(checkpoint=tmp_path).equals(whole)

    (saved,) = tmp_path.glob("*.npz")
    saved.rename(str(saved).replace("-filtered", ""))
    with pytest.warns(UserWarning, match="earlier version"):
        assert run(checkpoint=tmp_path).equals(whole)
