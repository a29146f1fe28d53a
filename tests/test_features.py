"""Every model with every feature, as the table in docs/limits.md has it.

A model gets a series with a gap and all the terms that it takes, and each workflow must then
forecast that series' known mean.
"""

import io
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxregimes as rg
from jaxregimes.models.catalogue import MODELS, build_model
from tests.support.models import EVERY_MODEL

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

_MANUAL = (Path(__file__).parents[1] / "docs/limits.md").read_text(encoding="utf-8")
TERMS = ("regressors", "trend", "season")
TABLE = {
    name: [term for term, cell in zip(TERMS, cells, strict=True) if cell == "yes"]
    for name, *cells in re.findall(r"^\| `(\S+)`" + r" \| (yes|no)" * 3, _MANUAL, re.M)
}
N, AHEAD, GAP = 72, 8, 30
DATES = pd.date_range("2000", periods=N + AHEAD, freq="QS")
_RNG = np.random.default_rng(0)
EXOG = pd.DataFrame({"x": _RNG.normal(size=len(DATES)), "z": _RNG.normal(size=len(DATES))}, DATES)
NOISE = _RNG.normal(size=(len(DATES), 3))
# In standard deviations of the noise. Leaving any out moves a forecast by five or more.
SIZES = {
    "regressors": 6 * EXOG["x"].to_numpy(),
    "trend": 1.5 * np.arange(len(DATES)),
    "season": np.resize([7.0, -2, -8, 3], len(DATES)),
}
TRIALS = 2000 + 100 * (np.arange(len(DATES)) % 7)
TOLERANCE = 2.0  # of a forecast's root mean square error
RUNS = {
    "mcmc": {"method": "mcmc", "chains": 2, "warmup": 100, "draws": 24, "thin": 4},
    "smc": {"method": "smc", "chains": 2, "particles": 64},
}


def build(name, terms):
    kind, _, option = name.partition(":")
    options = dict([option.split("=")] if option else [])
    options |= {k: v for k, v in (("trend", True), ("season", 4)) if k in terms}
    return build_model(kind, options)


def series(name, terms):
    """The values, their mean, and the noise's standard deviation."""
    mean = pd.Series(100.0 + sum(SIZES[term] for term in terms), DATES)
    if name in ("counts", "segments:family=poisson"):
        mean = 40_000 * np.exp((mean - 100) / 200)  # so that the noise is much the same throughout
        return (mean + mean**0.5 * NOISE[:, 0]).round(), mean, mean**0.5
    if name == "counts:family=binomial":
        rate = special.expit((mean - 160) / 20)
        mean, sd = TRIALS * rate, (TRIALS * rate * (1 - rate)) ** 0.5
        return (mean + sd * NOISE[:, 0]).round(), mean, sd
    if name in ("ms-var", "ms-factor"):
        mean = pd.DataFrame({"a": mean, "b": 50 - mean})
        return mean + (NOISE[:, :2] + NOISE[:, 2:]) / 2**0.5, mean, 1.0
    if name == "random-walk":  # whose errors last
        return mean + NOISE[:, 0].cumsum() / AHEAD**0.5, mean + NOISE[:N, 0].sum() / AHEAD**0.5, 1.0
    return mean + NOISE[:, 0], mean, 1.0


@pytest.fixture(
    scope="module",
    params=[n if "segments" in n else pytest.param(n, marks=pytest.mark.verify) for n in TABLE],
)
def case(request):
    terms = TABLE[name := request.param]
    model, (y, mean, sd) = build(name, terms), series(name, terms)
    given = {"exog": EXOG} if "regressors" in terms else {}
    if "binomial" in name:
        given = {"exog": EXOG.assign(exposure=TRIALS)}
    sd = 0 * mean + sd
    truth, run = y.iloc[GAP], RUNS.get(model.method, {})
    y = y.copy()
    y.iloc[GAP] = np.nan
    return SimpleNamespace(fit=rg.fit(model, y[:N], **given, **run), **locals())


def assert_near_the_mean(case, forecast, first=N):
    mean, sd = (np.asarray(part[first : first + len(forecast)]) for part in (case.mean, case.sd))
    errors = (np.asarray(forecast) - mean) / sd
    assert np.sqrt(np.mean(errors**2)) < TOLERANCE, errors.round(1)


def assert_forecasts_the_mean(case, fit):
    forecast = fit.forecast(N + AHEAD - len(fit.y))
    # The mean of counts is pulled far up by a small chance of the regime that the data never used.
    middle = forecast.to_frame()["50%"] if case.model.name == "counts" else forecast.mean
    assert_near_the_mean(case, middle, len(fit.y))


def test_the_table_has_every_model():
    assert {name for name in TABLE if ":" not in name} == set(MODELS)
    assert {model.name for model in EVERY_MODEL} == set(MODELS)


@pytest.mark.parametrize(
    ("name", "term"), [(name, term) for name in TABLE for term in TERMS if term not in TABLE[name]]
)
def test_what_a_model_lacks_is_refused(name, term):
    given = {"exog": EXOG} if term == "regressors" else {}
    with pytest.raises(rg.InputError, match=f"{term}|exog"):
        rg.fit(build(name, [term]), series(name, [])[0][:N], **given)


def test_forecast(case):
    assert_forecasts_the_mean(case, case.fit)


def test_gaps(case):
    found, sd = case.fit.missing(), np.asarray(case.sd.iloc[GAP])
    # By quantiles, since a regime that the data never used has a small chance of holding the gap.
    low, middle, high = found[["5%", "50%", "95%"]].to_numpy().T
    assert len(found) == np.size(case.truth) and (high - low < 3 * 3.29 * sd).all()
    assert (np.abs(middle - np.asarray(case.truth)) < 4 * sd).all()


@pytest.mark.verify
@pytest.mark.parametrize("method", RUNS)
def test_engine(case, method):
    if method == case.model.method:
        fit = case.fit
    else:
        fit = rg.fit(case.model, case.y[:N], **case.given, **RUNS[method])
    alias = (case.name, method) == ("segments", "mcmc")  # as it is with a season
    assert fit.settings["method"] == ("exact" if alias else method)
    assert_forecasts_the_mean(case, fit)


def test_update(case):
    updated = case.fit.update(case.y[N : N + 2])
    assert len(updated.y) == N + 2
    assert_forecasts_the_mean(case, updated)


def test_backtest(case):
    result = rg.backtest({"m": case.model}, case.y[: N + 4], start=N, particles=64, **case.given)
    rows = result.forecasts
    assert len(rows) == case.y[N : N + 4].size
    if case.model.name == "counts":  # whose mean is no guide, as above
        best = -np.log(np.sqrt(2 * np.pi * np.e) * case.sd[N : N + 4].to_numpy())
        assert (best - rows["log_score"].to_numpy()).mean() < TOLERANCE**2 / 2
        return
    if case.model.several:
        rows = rows.pivot(index="date", columns="series", values=["mean"])
    assert_near_the_mean(case, rows["mean"])


def test_save(case, tmp_path):
    case.fit.save(tmp_path / "fit.nc")
    opened = rg.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(opened.summary(), case.fit.summary())
    pd.testing.assert_frame_equal(opened.forecast(2).to_frame(), case.fit.forecast(2).to_frame())


def test_report(case, tmp_path):
    assert type(case.model).__name__ in case.fit.report(tmp_path, horizon=2).read_text()
    written = pd.read_csv(tmp_path / "forecast.csv")["mean"]
    np.testing.assert_allclose(written, case.fit.forecast(2).to_frame()["mean"], rtol=1e-3)


def test_batch(case):
    panel = {"whole": case.y[:N], "shorter": case.y[: N - 3]}
    fits = rg.fit_many(case.model, panel, **case.given, **case.run)
    assert not fits.errors
    for name in panel:
        assert_forecasts_the_mean(case, fits[name])


def test_filtered_regimes(case):
    """On the last date there is nothing later to learn from."""
    filtered, smoothed = (case.fit.regime_probability(filtered=f) for f in (True, False))
    assert filtered.columns.equals(smoothed.columns) and filtered.index.equals(smoothed.index)
    np.testing.assert_allclose(filtered.T.groupby("group").sum(), 1)
    np.testing.assert_allclose(filtered.iloc[-1], smoothed.iloc[-1], atol=0.3)


def test_table(case):
    table = pd.read_csv(io.StringIO(case.fit.table("csv")))
    assert len(table) and ((table["5%"] <= table["95%"]) & table["mean"].notna()).all()


def test_alarms(case):
    new, exog = case.y[N:], case.given.get("exog")
    assert case.fit.alarms(new, exog=exog).empty
    step = -40 if "binomial" in case.name else 40  # that share has no room above
    found = case.fit.alarms(new + (step * case.sd[N:]).round(), exog=exog)
    assert len(found) == np.size(case.truth) and (found["began"] == DATES[N]).all()
