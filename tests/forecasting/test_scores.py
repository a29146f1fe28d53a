import numpy as np
import pytest
import scoringrules
from scipy import integrate, stats

import jaxregimes as rg
from jaxregimes.forecasting import scores
from jaxregimes.forecasting.mixture import Mixture, SampledMixture
from jaxregimes.workflows.backtest.recording import QUANTILES

RNG = np.random.default_rng(0)
DRAWS, Y = RNG.normal(size=(30, 50)), RNG.normal(0, 2, 30)
NORMAL = np.tile(stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000), (2, 1))


def test_crps_matches_scoringrules_and_the_normal_closed_form():
    np.testing.assert_allclose(
        scores.crps(DRAWS, Y),
        scoringrules.crps_ensemble(Y, DRAWS, estimator="nrg", backend="numpy"),
    )
    z = np.array([0.3, -4.0])
    exact = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    np.testing.assert_allclose(scores.crps(NORMAL, z), exact, rtol=1e-4)


def test_a_backtests_summary_of_a_mixture_scores_like_the_mixture():
    means, scales, weights = np.array([0.0, 1.0]), np.array([1.0, 3.0]), np.array([0.8, 0.2])
    mixture = Mixture(means[:, None], scales[:, None], None, weights)
    expected = scoringrules.crps_mixnorm(0.7, means, scales, weights, backend="numpy")
    assert scores.crps(mixture.many_quantiles(QUANTILES).T, [0.7]) == pytest.approx(
        expected, rel=3e-3
    )
    assert mixture.many_quantiles(np.array([0.01]))[0] == pytest.approx(
        mixture.quantile(0.01), rel=3e-3
    )
    assert -mixture.logpdf(0.7) == pytest.approx(
        scoringrules.logs_mixnorm(0.7, means, scales, weights, backend="numpy")
    )


def test_the_crps_integrand_integrates_to_the_crps():
    grid = np.linspace(-8, 8, 4001)
    area = np.trapezoid(scores.crps_integrand(DRAWS, Y, grid), grid)
    assert area == pytest.approx(scores.crps(DRAWS, Y).mean(), rel=1e-3)


@pytest.mark.parametrize("c", [0.05, 0.5, 0.9])
def test_acps_matches_its_integral(c):
    def integrand(u, below):
        p = stats.norm.cdf(u)
        return (c**2 - p**2 if below else (1 - c) ** 2 - (1 - p) ** 2) / (
            1 - c if p > c else c
        ) ** 2

    exact = (
        integrate.quad(integrand, -9, 0.4, (True,))[0]
        + integrate.quad(integrand, 0.4, 9, (False,))[0]
    )
    assert scores.acps(NORMAL[0], 0.4, c, (-9, 9)) == pytest.approx(exact, abs=2e-3)
    assert scores.acps(NORMAL[0], 0.4, c) == pytest.approx(exact - 18, abs=2e-3)


def test_taylors_score_is_least_at_the_true_var_and_es():
    var, es = stats.norm.ppf(0.05), -stats.norm.pdf(stats.norm.ppf(0.05)) / 0.05

    def loss(var, es):
        return scores.taylor_score(NORMAL[0], var, es, 0.05).mean()

    assert loss(var, es) == pytest.approx(1 - np.log(0.95 / -es), abs=1e-3)
    assert all(
        loss(a * var, b * es) > loss(var, es) for a, b in [(1.1, 1), (0.9, 1), (1, 1.1), (1, 0.9)]
    )
    with pytest.raises(rg.InputError, match="not negative"):
        loss(1, 0.5)


def test_coverage_tests_match_their_formulas():
    hits = np.arange(250) < 10
    expected = 2 * (10 * np.log(0.04 / 0.01) + 240 * np.log(0.96 / 0.99))
    assert scores.kupiec_test(hits, 0.01).statistic == pytest.approx(expected)
    g = 2 * (9 * np.log(0.9 / (9 / 249)) + np.log(0.1 / (240 / 249)) - 239 * np.log(240 / 249))
    assert scores.christoffersen_test(hits).statistic == pytest.approx(g)
    assert scores.christoffersen_test(hits, 0.01).statistic == pytest.approx(g + expected)
    assert scores.christoffersen_test(np.zeros(50)) == (0, 1)


def test_amisano_giacomini_keeps_its_size_and_a_positive_variance():
    assert scores.amisano_giacomini(Y, 0 * Y).statistic == pytest.approx(
        Y.mean() / Y.std() * 30**0.5
    )
    seesaw = 0.1 + np.tile([1.0, -1.0], 30)  # the unweighted sum of autocovariances is negative
    assert 0 < scores.amisano_giacomini(seesaw, 0 * seesaw, 2).statistic < np.inf
    overlapping = [np.convolve(RNG.normal(size=600), np.ones(4), "valid") for _ in range(500)]
    rejected = np.mean([scores.amisano_giacomini(d, 0 * d, 4).p_value < 0.05 for d in overlapping])
    assert 0.03 < rejected < 0.11


def rejections(count, horizon, shift=0.0, runs=2000):
    """Of the 5% test, on the squared errors of two equally good forecasts, and on plain sums."""
    shocks = np.random.default_rng([count, horizon]).normal(size=(2, runs, count + horizon))
    first, second = (total := shocks.cumsum(axis=2))[..., horizon:] - total[..., :-horizon]
    pairs = (first**2, second**2), (first + shift * horizon**0.5, 0 * first)
    return [
        np.mean(
            [
                scores.amisano_giacomini(a, b, horizon).p_value < 0.05
                for a, b in zip(*pair, strict=True)
            ]
        )
        for pair in pairs
    ]


@pytest.mark.parametrize(
    ("count", "horizon"),
    [
        (n, h) if n == 90 and h > 4 else pytest.param(n, h, marks=pytest.mark.verify)
        for n in (40, 64, 90, 200, 600)
        for h in (1, 2, 4, 8, 16, 24)
        if n >= 4 * h
    ],
)
def test_stars_come_by_chance_under_eight_times_in_a_hundred(count, horizon):
    assert all(0.02 < share < 0.08 for share in rejections(count, horizon))


def test_a_real_difference_gets_its_stars_unless_the_forecasts_are_too_few():
    assert rejections(200, 8, shift=1, runs=100)[1] > 0.9
    with pytest.warns(UserWarning, match="It takes 64"):
        assert scores.amisano_giacomini(Y + 50, 0 * Y, 16).p_value == 1


def test_the_true_forecast_of_counts_has_uniform_pits():
    rng = np.random.default_rng(1)
    draws, y = rng.poisson(2, (600, 1000)), rng.poisson(2, 600)
    mixture = SampledMixture(draws.T, None)
    assert scores.pit_test(mixture.cdf(y)).p_value < 1e-6
    for pits in (scores.pit(draws, y), mixture.pit(y, rng)):
        assert scores.pit_test(pits).p_value > 0.01
        assert ((mixture.cdf(y - 1) <= pits) & (pits <= mixture.cdf(y))).all()
    np.testing.assert_array_equal(scores.pit(draws, y), scores.pit(draws, y))
    np.testing.assert_array_equal(scores.pit(DRAWS, Y), (Y[:, None] >= DRAWS).mean(axis=1))


@pytest.mark.parametrize(
    "call",
    [
        lambda: scores.crps(DRAWS.T, Y),
        lambda: scores.msfe(Y, Y[1:]),
        lambda: scores.pit(DRAWS, Y * np.nan),
        lambda: scores.kupiec_test(Y, 0.05),
    ],
)
def test_mismatched_or_missing_values_are_refused(call):
    with pytest.raises(rg.InputError):
        call()


def test_the_shortfall_test_holds_its_level_and_sees_a_heavy_tail():
    limit = stats.norm.ppf(0.05)
    shortfall, rng = -stats.norm.pdf(limit) / 0.05, np.random.default_rng(0)

    def rejections(draw):
        verdicts = [scores.shortfall_test(draw(), limit, shortfall) for _ in range(150)]
        return np.mean([verdict.p_value < 0.05 for verdict in verdicts])

    assert 0.01 < rejections(lambda: rng.normal(size=600)) < 0.1
    # The same value-at-risk, so that only the size of the breaches differs.
    assert rejections(lambda: rng.standard_t(3, 1000) * limit / stats.t.ppf(0.05, 3)) > 0.9
    assert scores.shortfall_test([-9, 0], -1, -2).p_value == 1
