import functools
import itertools

import jax
import numpy as np
import pytest
from arch import arch_model
from numpyro.infer.util import log_density
from scipy import stats

import jaxregimes as rg
from jaxregimes.protocol import pad_series
from tests.support.arma import NINE_POINTS
from tests.support.data import growth
from tests.support.evidence import assert_evidence, prior_sampling_evidence

Y = np.random.default_rng(0).standard_t(5, 300)


def log_likelihood(model, sites, y):
    """By the sweep's filter, which must agree with the program."""
    data, hyper = pad_series(y, model.lags), model.hyperparameters(y)
    hyper = hyper._replace(units=hyper.units._replace(rounding=np.float64(0)))  # as the peers have

    @jax.jit
    def both(data, hyper):
        free = model.assembly._unconstrain(sites, hyper)
        state = model.assembly._state(jax.random.key(0), free, data, hyper)
        site = log_density(model.program, (y,), {"hyper": hyper}, model.sites(state, 0, hyper))[1][
            "y"
        ]
        return model.log_likelihood(state, data, hyper)[: len(y) - model.lags].sum(), site[
            "fn"
        ].log_prob(site["value"])

    with jax.enable_x64(True):
        ours, programs = map(float, both(data, hyper))
    assert ours == pytest.approx(programs)
    return ours


def test_the_gjr_t_likelihood_matches_the_arch_package():
    model = rg.GARCH("t", asymmetric=True, prior="paper")
    sites = {
        "terms": [0.1],
        "constant": 0.2,
        "shares": [0.025, 0.075, 0.8, 0.1],
        "excess_degrees": 4,
    }
    peer = arch_model(Y, o=1, dist="t").fix([0.1, 0.2, 0.05, 0.1, 0.8, 6])
    assert log_likelihood(model, sites, Y) == pytest.approx(peer.loglikelihood)


def test_the_multifractal_likelihood_matches_a_dense_filter():
    sites = {"terms": [0.1, 0.2], "precision": 0.7, "multiplier": 0.4, "slowest_renewal": 0.05}
    ours = log_likelihood(rg.Multifractal(3, 1, "paper"), sites | {"excess_growth": 2.0}, Y)
    matrix = functools.reduce(
        np.kron, [(1 - g) * np.eye(2) + g / 2 for g in 1 - 0.95 ** np.array([1, 3, 9])]
    )
    scales = np.sqrt(np.prod(list(itertools.product([0.4, 1.6], repeat=3)), axis=1) / 0.7)
    predicted, total = np.full(8, 1 / 8), 0.0
    for error in Y[1:] - 0.1 - 0.2 * Y[:-1]:
        joint = predicted * stats.norm.pdf(error, 0, scales)
        predicted, total = joint / joint.sum() @ matrix, total + np.log(joint.sum())
    assert ours == pytest.approx(total)


@pytest.mark.extended
@pytest.mark.parametrize(("innovations", "asymmetric"), [("normal", False), ("t", True)])
def test_the_posterior_and_forecast_lie_around_the_arch_packages(innovations, asymmetric):
    y = growth("usd_cad.csv").iloc[-3000:]
    fit = rg.fit(rg.GARCH(innovations, asymmetric), y)
    peer = arch_model(y, o=int(asymmetric), dist=innovations, rescale=False).fit(
        disp="off", cov_type="classic"
    )
    names = {"mu": "intercept", "omega": "constant", "alpha[1]": "arch", "gamma[1]": "asymmetry"}
    names |= {"beta[1]": "garch", "nu": "degrees_of_freedom"}
    ours = fit.summary().loc[[names[name] for name in peer.params.index]]
    print(ours.assign(arch=peer.params.to_numpy()))
    assert (np.abs(ours["mean"] - peer.params.to_numpy()) < ours["sd"]).all()
    expected = peer.forecast(horizon=10).variance.iloc[-1]
    np.testing.assert_allclose(fit.forecast(10).draws.var(), expected, rtol=0.12)


@pytest.mark.verify
@pytest.mark.parametrize(
    "model",
    [
        rg.GARCH(prior="paper"),
        rg.Multifractal(2, prior="paper"),
        rg.StochasticVolatility(prior=rg.VolatilityPrior(0, 1)),
        rg.StochasticVolatility("ihmm", max_regimes=5, prior=rg.VolatilityPrior(0, 1, "tight")),
    ],
    ids=["garch", "multifractal", "sv", "sv-ihmm"],
)
def test_tempering_and_updating_match_sampling_from_the_prior(model, monkeypatch):
    y = np.array([-0.2, 0.5, 0.05, *NINE_POINTS])
    exact, error = prior_sampling_evidence(model, y)
    hyper = model.hyperparameters(y)
    monkeypatch.setattr(type(model), "hyperparameters", lambda *_: hyper)
    for fit in (
        rg.fit(model, y, particles=4096),
        rg.fit(model, y[:10], particles=4096).update(y[10:]),
    ):
        assert_evidence(fit, exact, error)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: rg.GARCH("skew"), "innovations"),
        (lambda: rg.GARCH(asymmetric="yes"), "True or False"),
        (lambda: rg.Multifractal(9), "from 1 to 8"),
        (lambda: rg.StochasticVolatility(sampler="slice"), "beam"),
    ],
)
def test_impossible_options_are_refused(build, cause):
    with pytest.raises(rg.InputError, match=cause):
        build()
