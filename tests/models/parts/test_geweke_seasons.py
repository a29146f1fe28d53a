"""The trend and the season, common or switching, around each kind of inner model."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxregimes as rg
from tests.models.parts.test_geweke_options import GAPS, X, option_statistics
from tests.models.test_geweke_finite_and_sparse import FINITE, sparse_case
from tests.support.geweke import failures, geweke_z

pytestmark = pytest.mark.verify
TIME = np.arange(8) - 3.5


def statistics(sites):
    """With how each coefficient goes with the series, on which a wrong draw would tell."""
    values, y = option_statistics(sites), jnp.arctan(sites["y"] / 3)
    for name, column in (("season", 1.0), ("slope", TIME), ("trend", TIME)):
        if name in sites:
            values[f"{name} fit"] = (jnp.arctan(sites[name] * column) * y).mean()
    for place, term in enumerate(sites.get("common_terms", ())):
        values |= {f"common {place}": term, f"common {place} size": term**2}
        values |= {f"common {place} with y{t}": term * y[t] for t in (0, 4, 7)}
    return values


def scores(model, **options):
    hyper = model.hyperparameters()
    if "sparse" in model.name:
        hyper = hyper._replace(rest=hyper.rest._replace(penalty=np.array(-2.7)))
    count = len(hyper.terms.rough)
    terms = hyper.terms._replace(
        middle=np.array(3.0), rough=np.linspace(0.3, -0.5, count), spreads=2 * hyper.terms.spreads
    )
    exog = X[:, : len(model.exog_names)] if model.exog_names else None
    return geweke_z(model, statistics, hyper=hyper._replace(terms=terms), exog=exog, **options)


SWITCHING = {"state": ["intercept", "season", "ar"], "risk": ["variance"]}
CASES = {
    "arma": (rg.ARMA(2, 1, FINITE, trend=True, season=3), ()),
    "walk": (rg.RandomWalk(rg.RandomWalkPrior(1.5, 3, 2), trend=True, season=2.5), GAPS),
    "change-point": (
        rg.ChangePointARMA(
            2, 1, 1, FINITE, innovations="t", regressors="x", trend=True, season=(2, 3)
        ),
        GAPS,
    ),
    "switching-season": (
        rg.MarkovSwitchingARMA(2, 1, 0, SWITCHING, FINITE, trend=True, season=3),
        (),
    ),
    "sparse": (dataclasses.replace(sparse_case("3mn")[0], trend=True, season=3), ()),
}


@pytest.mark.parametrize(("model", "gaps"), CASES.values(), ids=CASES)
def test_each_model(model, gaps):
    assert not failures(scores(model, gaps=gaps))
