"""Regressors, Student-t errors, groups, varying transitions and gaps, several to a model."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxregimes as rg
from jaxregimes.kernels.transitions.coupled_chains import recently_changed
from tests.models.test_geweke_finite_and_sparse import FINITE, sparse_case, sparse_statistics
from tests.models.volatility.test_geweke import PRIOR, statistics
from tests.support.arma import arma_statistics, lively_prior
from tests.support.geweke import failures, geweke_z

STICKY = lively_prior(rg.StickyPrior(2, 2, 3, 1, 3, 1.5))
X = np.random.default_rng(0).normal(size=(8, 2))
GAPS = (2, 3, 6)
verify = pytest.mark.verify


def by_date(sites):
    """How each value that may be hidden goes with its neighbours."""
    y = jnp.arctan(jnp.nan_to_num(sites["y"]))
    values = {f"y{t} size": y[t] ** 2 for t in GAPS} | {f"y{t} next": y[t] * y[t + 1] for t in GAPS}
    if "ar1" in sites:
        values |= {f"y{t} pull": sites["ar1"][t + 1] * y[t] * y[t + 1] for t in GAPS}
    return values | {f"y{t} clusters": (y[t] * y[t + 1]) ** 2 for t in GAPS}


def option_statistics(sites):
    values = (sparse_statistics if "step_1" in sites else arma_statistics)(sites) | by_date(sites)
    if "x" in sites:
        values["x fit"] = jnp.arctan(sites["x"] * X[:, 0] * sites["y"]).mean()
    if "excess_degrees" in sites:
        tails = jnp.arctan(sites["y"] ** 2 / sites["variance"]).mean()
        values["tails"] = tails / (1 + sites["excess_degrees"])
    for name, slopes in sites.items():
        if name.endswith("_slopes"):
            path = sites[name.replace("slopes", "path")]
            pull = jnp.arctan(slopes[path[:-1], 0, 0] * X[1:, 1])
            values[f"{name} effect"] = (pull * (path[1:] != path[:-1])).mean()
    if "coupled_stays" in sites:
        recent, path = recently_changed(sites["mean_path"], 2)[1:], sites["variance_path"]
        stayed = 2 * (path[1:] == path[:-1]) - 1
        usual = jnp.diag(sites["variance_transition"])[path[:-1]]
        gain = stayed * (sites["coupled_stays"][path[:-1], 0] - usual)
        values |= {"in windows": (recent * gain).mean(), "outside": (~recent * gain).mean()}
        values["lambda by weight"] = (
            sites["coupled_stays"][:, 0] * sites["variance_weights"]
        ).sum()
    return values


def volatility_statistics(sites):
    return statistics(sites) | by_date(sites)


def scores(model, hyper=None, **options):
    exog = X[:, : len(model.exog_names)] if model.exog_names else None
    hyper = model.hyperparameters() if hyper is None else hyper
    if exog is not None:
        columns = np.ones(exog.shape[1])
        hyper = hyper._replace(exog=hyper.exog._replace(centres=0.3 * columns, scales=2 * columns))
    return geweke_z(model, option_statistics, hyper=hyper, exog=exog, steps=30, **options)


COUPLED = rg.InfiniteARMA(max_regimes=3, prior=STICKY, coupling=2)
DRIVEN = rg.MarkovSwitchingARMA(
    3,
    1,
    1,
    {"state": ["intercept", "x"]},
    FINITE,
    innovations="t",
    regressors="x",
    transition_covariates="z",
)


@pytest.mark.verify
def test_constants_a_regressor_covariates_t_errors_and_gaps():
    assert not failures(scores(DRIVEN, gaps=GAPS))


@verify
@pytest.mark.parametrize(
    "model",
    [
        COUPLED,
        pytest.param(
            dataclasses.replace(COUPLED, q=0, innovations="t"), marks=pytest.mark.extended
        ),
        rg.InfiniteARMA(
            2,
            1,
            switching={"a": ["ar1", "x", "variance"], "b": ["ar2", "ma"]},
            max_regimes=3,
            prior=STICKY,
            innovations="t",
            regressors="x",
        ),
        rg.MarkovSwitchingARMA(
            2,
            1,
            0,
            "separate",
            FINITE,
            regressors="x",
            switching_exog=False,
            transition_covariates="z",
        ),
    ],
    ids=["coupled", "coupled-ar-t", "groups", "covariates"],
)
def test_each_option(model):
    assert not failures(scores(model))


@verify
def test_the_sparse_model_with_a_regressor_t_errors_and_gaps():
    model = dataclasses.replace(sparse_case("3mn")[0], innovations="t", regressors=("x",))
    hyper = model.hyperparameters()._replace(penalty=np.array(-2.7))
    assert not failures(scores(model, hyper, gaps=GAPS))


@verify
@pytest.mark.parametrize(
    "model",
    [
        rg.StochasticVolatility("t", 1, prior=PRIOR),
        rg.InfiniteHMM(1, max_regimes=3, prior=PRIOR),
        pytest.param(
            rg.GARCH("t", p=1, prior=rg.GARCHPrior(0, 1.5, 0.5)), marks=pytest.mark.extended
        ),
        pytest.param(
            rg.Multifractal(2, prior=rg.MultifractalPrior(0, 1.5, renewal_a=2)),
            marks=pytest.mark.extended,
        ),
    ],
    ids=lambda model: model.name,
)
def test_gaps_in_the_volatility_models(model):
    assert not failures(geweke_z(model, volatility_statistics, steps=30, gaps=GAPS))
