"""The exact engine against enumeration, closed forms, SMC and its own program."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import integrate, special, stats

import jaxregimes as rg
from jaxregimes.inference import shared, smc
from jaxregimes.inference.evidence import pool_evidence
from jaxregimes.kernels.segments import recursion
from jaxregimes.kernels.segments.lengths import Lengths
from jaxregimes.results.summaries.readings import shortfall
from jaxregimes.runtime.placement import take
from jaxregimes.workflows.preparation import prepare
from tests.support.data import levels
from tests.support.evidence import assert_same_posterior
from tests.support.segments import enumerate_breaks

RNG = np.random.default_rng(0)
TEN = RNG.normal(size=10) + 3 * (np.arange(10) > 5)
TIMES = np.cumsum(RNG.uniform(0.2, 2, 10))
X = RNG.uniform(0.5, 2, (10, 1))
COUNTS = np.array([2.0, 0, 3, 1, 2, 7, 9, 4, 8, 12])


def plain(**options):
    return rg.Segments(outliers=False, **options)


CASES = {
    "auto": (plain(min_length=3), TEN, None),
    "any length": (plain(min_length=1), TEN, None),
    "level": (plain(trend=False, p=0, min_length=2, length_shape=3), TEN, None),
    "all terms, uneven": (plain(trend=True, p=2, min_length=1), pd.Series(TEN, TIMES), X),
    "counts": (plain(family="poisson", min_length=1), COUNTS, None),
    "exposure": (plain(family="poisson", min_length=2, length_shape=2), COUNTS, X),
    "trials": (plain(family="binomial", min_length=2), COUNTS, np.round(11 + 4 * X)),
}


def assert_equals_enumeration(model, y, exog):
    fit = rg.fit(model, y, exog=exog, draws=5000)
    times, hyper = np.asarray(fit.y.index, float), fit._posterior.hyper
    evidence, sets = enumerate_breaks(fit.model, fit.y.to_numpy(), hyper, times, exog)
    assert fit.log_evidence == pytest.approx(evidence, abs=1e-9)
    marginal = [sum(p for starts, p in sets.items() if t in starts[1:]) for t in range(10)]
    np.testing.assert_allclose(fit.break_probability()["segment"], marginal, atol=1e-10)
    recent = sum(p for starts, p in sets.items() if starts[-1] >= 7)
    assert fit.changed_within(3)["segment"] == pytest.approx(recent, abs=1e-10)

    changes = fit._groups["segment"].changes
    drawn = pd.Series([(0, *np.flatnonzero(row)) for row in changes]).value_counts().to_dict()
    common = [starts for starts, p in sets.items() if p * len(changes) > 20]
    seen, due = np.array([(drawn.get(s, 0), sets[s] * len(changes)) for s in common]).T
    rest = len(changes) - due.sum()
    statistic = ((seen - due) ** 2 / due).sum() + (seen.sum() - due.sum()) ** 2 / max(rest, 1)
    assert stats.chi2.sf(statistic, len(common)) > 1e-4


@pytest.mark.parametrize("block", [32, 4], ids=["one block", "three blocks"])
@pytest.mark.parametrize("case", CASES)
def test_evidence_breaks_and_draws_equal_enumeration(case, block, monkeypatch):
    for module in ("kernels.segments.recursion", "kernels.segments.smoothing"):
        monkeypatch.setattr(f"jaxregimes.{module}.BLOCK", block)
    assert_equals_enumeration(*CASES[case])


def test_enumeration_catches_a_last_segment_that_has_to_end(monkeypatch):
    monkeypatch.setattr(Lengths, "log_at_least", Lengths.log_exactly)
    with pytest.raises(AssertionError):
        assert_equals_enumeration(*CASES["auto"])


def test_a_gap_is_a_date_left_out():
    gappy, kept = np.insert(TEN, [3, 3, 7], np.nan), np.delete(np.arange(13), [3, 4, 9])
    one, other = rg.fit(plain(), gappy), rg.fit(plain(), pd.Series(TEN, kept))
    assert one.log_evidence == pytest.approx(other.log_evidence, abs=1e-10)
    pd.testing.assert_frame_equal(one.break_probability().loc[kept], other.break_probability())


@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_is_that_of_the_program(case, x64):
    model, y, exog = CASES[case]
    fit = rg.fit(model, y, exog=exog, draws=4)
    model, data, hyper = (
        fit.model,
        *jax.tree.map(jax.numpy.asarray, (fit._data, fit._posterior.hyper)),
    )

    @jax.jit
    def both(state):
        options = {"hyper": hyper, "exog": exog, "times": data.times[:10]}
        with jax.numpy_rank_promotion("allow"):
            _, trace = log_density(
                model.program, (data.y[:10],), options, model.sites(state, 10, hyper)
            )
            theirs = trace["y"]["fn"].log_prob(trace["y"]["value"]).sum()
            return model.log_likelihood(state, data, hyper)[:10].sum(), theirs

    for draw in range(4):
        np.testing.assert_allclose(*both(take(fit._posterior.pooled, draw)), rtol=1e-9)


def wavy(n=24):
    rng, t = np.random.default_rng(1), np.arange(n)
    return rng.normal(size=n) + 3 * (t > 0.6 * n) + 2 * (t % 3 == 0)


AGAINST_SMC = {
    "auto, with a gap and an outlier": (rg.Segments(), wavy() + np.eye(24)[5] * 15, [9]),
    "season": (plain(season=3, trend=False), wavy(), []),
    "counts": (plain(family="poisson", length_shape=2), np.round(np.abs(2 * wavy())), []),
    "binomial": (plain(family="binomial"), 1.0 * (wavy() > 2), []),
}


@pytest.mark.verify
@pytest.mark.parametrize("case", AGAINST_SMC)
def test_smc_on_the_program_agrees(case, monkeypatch):
    """Once tempered from the prior, and once from half the dates by taking in the rest."""
    monkeypatch.setattr("jaxregimes.protocol.inputs.padded_length", lambda n: n)
    model, y, gaps = AGAINST_SMC[case]
    y = pd.Series(y).mask(np.isin(np.arange(24), gaps))
    exact = rg.fit(model, y, draws=1000)
    assert len(exact.outliers()) == model.outliers
    tempered = rg.fit(model, y, method="smc", chains=16, particles=4096)
    *_, data, hyper = prepare(model, y)
    count = 4096 * (4 if model.design.counts else 1)
    half = smc.run_smc(model, smc.Job(data.first(12), hyper, 0), 16, count, 1, shortfall)
    updated = rg.Fit(model, y, smc.update_posterior(model, half, 12, data, 0))
    for fit in (tempered, updated):
        evidence, error = pool_evidence(fit._posterior.log_evidence)
        print(case, evidence, error, exact.log_evidence, exact.log_evidence_se)
        assert error < 0.1
        assert abs(evidence - exact.log_evidence) < 4 * np.hypot(error, exact.log_evidence_se)
        assert_same_posterior(exact, fit)
        assert (fit.break_probability() - exact.break_probability()).abs().max(axis=None) < 0.04


def assert_season_matches_quadrature():
    """A short series, whose breaks depend on the season."""
    model = plain(season=2, trend="auto", p="auto")
    fit = rg.fit(model, wavy(14) + np.arange(14) % 2, draws=2500)
    data, hyper = fit._data, fit._posterior.hyper
    grid = np.linspace(-3, 3, 61)
    solutions = [model.solver.solve(data, hyper, np.array([size])) for size in grid]
    logs = [one.log_evidence for one in solutions] + stats.norm.logpdf(grid, 0, hyper.season_spread)
    assert fit.log_evidence == pytest.approx(special.logsumexp(logs) + np.log(0.1), abs=0.03)
    weights, sizes = special.softmax(logs), fit._posterior.pooled.season
    exact = weights @ [one.break_probability() for one in solutions]
    np.testing.assert_allclose(fit.break_probability()["segment"], exact, atol=0.03)
    moments = [weights @ grid, np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)]
    np.testing.assert_allclose([sizes.mean(), sizes.std()], moments, atol=0.05 * moments[1])


def test_a_season_equals_quadrature_and_without_its_weights_does_not(monkeypatch):
    assert_season_matches_quadrature()
    monkeypatch.setattr(
        shared, "_log_normals", lambda at, means, _: np.zeros((len(means), len(at)))
    )
    with pytest.raises(AssertionError):
        assert_season_matches_quadrature()


def assert_matches_least_squares(y):
    """With no break allowed and much data, the posterior is that of ordinary regression."""
    import statsmodels.api as sm

    fit = rg.fit(plain(trend=True, p=2, min_length=len(y)), y, draws=1000).summary()
    theirs = sm.tsa.AutoReg(y, 2, trend="ct").fit()
    slope = theirs.params[1] / (1 - theirs.params[2:].sum())
    for name, value in zip(["slope", "ar1", "ar2"], [slope, *theirs.params[2:]], strict=True):
        assert fit["mean"][f"last_{name}"] == pytest.approx(
            value, abs=0.2 * fit["sd"][f"last_{name}"]
        )
    np.testing.assert_allclose(fit["sd"][["last_ar1", "last_ar2"]], theirs.bse[2:], rtol=0.06)
    assert fit["mean"]["last_variance"] == pytest.approx(theirs.sigma2, rel=0.01)


def test_one_segment_matches_statsmodels_and_a_wrong_lag_does_not(monkeypatch):
    from scipy.signal import lfilter

    from jaxregimes.models.segments.families.normal import NormalSegments

    y = lfilter([1], [1, -0.5, 0.3], np.random.default_rng(2).normal(size=2000))
    assert_matches_least_squares(y := y + 0.01 * np.arange(2000))
    columns = NormalSegments.columns

    def swapped(self, dates, starts):
        time, first, second, response = columns(self, dates, starts)
        return [time, second, first, response]

    monkeypatch.setattr(NormalSegments, "columns", swapped)
    with pytest.raises(AssertionError):
        assert_matches_least_squares(y)


def test_the_nile_falls_in_1899_by_what_cobb_found():
    """Cobb (1978) has means of about 1,100 and 850."""
    fit = rg.fit(rg.Segments(), rg.datasets.load("nile"))
    assert fit.breaks()["date"].dt.year.tolist() == [1899]
    level = fit.regimes().xs("level", level="parameter")
    assert (np.abs(level["mean"] - [1100, 850]) < level["sd"] / 2).all()


def test_earthquake_rates_lie_near_those_of_a_hidden_markov_model():
    """Zucchini and MacDonald's two states have rates of 15.5 and 26.1."""
    rates = rg.fit(rg.Segments(family="poisson"), levels("earthquakes.csv")).paths([0.5])["rate"]
    assert rates.sel(time=slice("1943", "1950")).min() > 24
    assert rates.sel(time=slice("1982", "2006")).mean() == pytest.approx(14, abs=2)


@pytest.mark.parametrize("case", CASES)
def test_one_step_laws_are_proper_and_multiply_to_the_evidence(case):
    model, y, exog = CASES[case]
    fit = rg.fit(model, y, exog=exog, draws=4)
    laws, data = fit._solution.one_step(), fit._data
    assert laws.log_density.sum() == pytest.approx(fit.log_evidence, abs=1e-9)
    earlier = fit.model.solver.solve(data.first(9), fit._posterior.hyper, np.zeros(0))

    def density(value):
        return np.exp(
            earlier.one_step(data._replace(y=np.where(data.y == y[-1], value, data.y))).log_density[
                0
            ]
        )

    y = fit.y.to_numpy()
    if model.family != "normal":
        values = np.arange(150 if model.family == "poisson" else exog[9, 0] + 1)
        masses = np.array([density(value) for value in values])
        below, mean = masses[values < y[-1]].sum() + density(y[-1]) / 2, masses @ values
        assert laws.sd[-1] ** 2 == pytest.approx(masses @ (values - mean) ** 2, rel=1e-3)
    else:
        below = integrate.quad(density, -np.inf, y[-1], epsabs=1e-5)[0]
        mean = integrate.quad(lambda v: v * density(v), -np.inf, np.inf, epsabs=1e-4)[0]
    assert (laws.pit[-1], laws.mean[-1]) == pytest.approx((below, mean), abs=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_a_forecast_is_the_exact_one_step_law(case):
    model, y, exog = CASES[case]
    y, past = pd.Series(y), None if exog is None else exog[:9]
    y.index = y.index[:9].append(pd.Index([y.index[8] + np.diff(y.index[:9]).min()]))
    fit, row = rg.fit(model, y.iloc[:9], exog=past, draws=5000), None if exog is None else exog[9]
    gain = fit.update(y.iloc[9], exog=row).log_evidence - fit.log_evidence
    scores = [fit.forecast(1, row, seed=s).logpdf(y.iloc[9]).iloc[0] for s in range(2)]
    assert np.mean(scores) == pytest.approx(gain, abs=0.04)


def long_series(n, seed):
    rng, t = np.random.default_rng(seed), np.arange(n)
    return rng.normal(size=n) + 0.3 * (t > n // 3) + 0.003 * np.maximum(t - 0.7 * n, 0)


def test_pruning_keeps_faint_old_breaks_and_bounds_its_error():
    for seed in range(3):
        y, model = long_series(1500, seed), rg.Segments()
        pruned, whole = rg.fit(model, y), rg.fit(dataclasses.replace(model, max_starts=1500), y)
        lost = pruned.settings["lost_probability"]
        assert whole.settings["lost_probability"] == 0 < lost
        assert f"{lost:.2g}" in str(pruned)
        moved = (
            (pruned.break_probability() - whole.break_probability()).cumsum().abs().max(axis=None)
        )
        assert abs(np.expm1(pruned.log_evidence - whole.log_evidence)) < lost and moved < lost


def test_an_update_is_exact_and_redoes_only_the_last_block_or_two(monkeypatch):
    y = long_series(700, 0)
    y[[670, 689]] += 9  # the second is the last value, until an update shows it to be an outlier
    fit = rg.fit(rg.Segments(), y[:690])
    assert 670 in fit.outliers().index and 689 not in fit.outliers().index
    blocks, close = [], recursion._close
    monkeypatch.setattr(recursion, "_close", lambda *given: blocks.append(close(*given)))
    for value in y[690:]:
        fit = fit.update(value)
    assert len(blocks) <= 20 and 689 in fit.outliers().index
    afresh = fit.model.solver.solve(fit._data, fit._posterior.hyper, np.zeros(0))
    assert fit.log_evidence == afresh.log_evidence
    np.testing.assert_array_equal(fit.break_probability()["segment"], afresh.break_probability())


@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (-1e6, 1e10)])
def test_results_do_not_depend_on_units(factor, shift):
    rng = np.random.default_rng(3)
    y, x, times = long_series(200, 1), rng.normal(size=200), np.cumsum(rng.uniform(0.5, 2, 200))
    y[120:] += 3
    one = rg.fit(rg.Segments(), pd.Series(y + x, times), exog=x)
    other = rg.fit(rg.Segments(), pd.Series(shift + factor * (y + x), 60 * times), exog=5 - 80 * x)
    np.testing.assert_allclose(one.break_probability(), other.break_probability(), atol=1e-7)
    assert one.log_evidence - other.log_evidence == pytest.approx(200 * np.log(abs(factor)))
