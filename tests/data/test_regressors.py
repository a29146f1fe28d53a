"""Regressors of any name, categorical ones, and collinear ones."""

import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes.data.dates import future_index
from jaxregimes.data.exog import exog_ahead
from jaxregimes.models.parts.covariates import term_names
from jaxregimes.workflows.preparation import bind

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::jaxregimes.ConvergenceWarning"
)
RNG = np.random.default_rng(0)
DATES = pd.date_range("1990", periods=120, freq="MS")
NAMES = ["rate", "shape", "y", "share", "time", "variance", "intercept", "ar1", "chain", "quantile"]
X = pd.DataFrame(RNG.normal(size=(120, len(NAMES))), DATES, NAMES)
SKY = pd.Series(np.tile(["rain", "fog", "sun"], 40), DATES, name="sky")
SLOPES = np.arange(1.0, 1 + len(NAMES))
Y = X @ SLOPES + SKY.map({"fog": 20, "rain": 23, "sun": 15}) + RNG.normal(0, 0.1, 120)


def test_any_name_and_a_category_are_fitted_saved_and_forecast(tmp_path):
    rg.fit(rg.ARMA(0, 0), Y, exog=X.assign(sky=SKY), warmup=50, draws=100).save(tmp_path / "fit.nc")
    fit = rg.load(tmp_path / "fit.nc")
    means = fit.summary()["mean"]
    shown = [*NAMES[:3], *(f"{name}_coefficient" for name in NAMES[3:])]
    np.testing.assert_allclose(means[shown], SLOPES, atol=0.05)
    others = ["intercept", "sky[rain vs fog]", "sky[sun vs fog]", "variance"]
    np.testing.assert_allclose(means[others], [20, 3, -5, 0.01], atol=0.1)
    assert set(shown) <= set(fit.paths()) & set(fit.idata["posterior"].data_vars)
    ahead = fit.forecast(1, exog={**dict.fromkeys(NAMES, (1.0,)), "sky": ["sun"]})
    assert ahead.mean.iloc[0] == pytest.approx(15 + SLOPES.sum(), abs=0.2)


@pytest.mark.parametrize("model", [rg.InfiniteARMA(), rg.SparseChangePointARMA(max_breaks=2)])
def test_no_name_clashes_with_a_site_of_the_program(model):
    import jax
    from numpyro import handlers

    def sites(model, exog=None):
        found = []
        program = handlers.trace(handlers.seed(model.program, 0))
        jax.eval_shape(lambda: found.extend(program.get_trace(n=5, exog=exog)))
        return found

    names = tuple(sites(model))
    assert len(sites(model.with_exog(names), np.ones((5, len(names))))) == 2 * len(names)


def test_coefficients_names_stay_distinct_and_can_be_put_in_groups():
    columns = ("share", "share_coefficient", "price", "last_price", "last_year", "tax_breaks")
    assert term_names(columns) == (
        "share_coefficient_coefficient",
        "share_coefficient",
        "price",
        "last_price_coefficient",
        "last_year",
        "tax_breaks",
    )
    groups = {"a": ["share", "sky"], "b": ["variance"], "c": ["variance_coefficient"]}
    model = rg.InfiniteARMA(0, 0, regressors=["share", "variance", "sky"], switching=groups)
    layout = bind(model, Y, X.assign(sky=SKY))[0].assembly.layout
    assert (layout.term_owners, layout.variance_owner) == ((-1, 0, 2, 0, 0), 1)


def test_later_values_are_encoded_as_the_sample_was():
    ordered = SKY.astype(pd.CategoricalDtype(["snow", "sun", "rain", "fog"]))
    _, series, rows = bind(rg.ARMA(), Y, ordered)
    assert list(rows) == ["sky[rain vs sun]", "sky[fog vs sun]"]
    later = exog_ahead(rows, ["fog", "sun"], series.index, future_index(series.index, 2))
    assert later.to_numpy()[-2:].tolist() == [[0, 1], [0, 0]]
    with pytest.raises(rg.InputError, match="'snow', which the fit has not seen"):
        exog_ahead(rows, ["snow"], series.index, future_index(series.index, 1))


def test_levels_come_from_the_sample_and_numbers_can_be_categories():
    exog = pd.DataFrame(
        {"sky": SKY.mask(DATES < "1991", "dust"), "q": pd.Categorical(DATES.quarter)}
    )
    _, series, rows = bind(rg.ARMA(), Y["1991":], exog)
    assert list(rows) == [
        "sky[rain vs fog]",
        "sky[sun vs fog]",
        "q[2 vs 1]",
        "q[3 vs 1]",
        "q[4 vs 1]",
    ]
    later = exog_ahead(
        rows, {"sky": ["sun"], "q": [3.0]}, series.index, future_index(series.index, 1)
    )
    assert later.iloc[-1].tolist() == [0, 1, 0, 1, 0]
    model = bind(rg.MarkovSwitchingARMA(transition_covariates="sky"), Y, exog)[0]
    assert (len(model.transition_covariates), len(model.regressors)) == (3, 3)


def test_a_slip_among_numbers_is_not_a_category():
    with pytest.raises(rg.InputError, match="must be numeric"):
        bind(rg.ARMA(), Y, ["1.5", "2.5", "n.b."] * 40)
    with pytest.raises(rg.InputError, match="120 different labels"):
        bind(rg.ARMA(), Y, [f"item {i}" for i in range(120)])


def test_collinear_regressors_are_named():
    with pytest.warns(UserWarning, match=r"'total' is collinear with \['rate', 'y'\]"):
        bind(rg.ARMA(), Y, X.assign(total=3 + X["rate"] - 2 * X["y"]))
    with pytest.warns(UserWarning, match="'sun' is collinear"):
        bind(rg.ARMA(), Y, pd.get_dummies(SKY))
    bind(rg.ARMA(), Y, X.assign(near=X["rate"] + RNG.normal(0, 0.1, 120)))
