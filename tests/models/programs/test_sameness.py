"""A fit's draws are never used under another program than their own."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxregimes as rg

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
SETTINGS = {"scale": 1.0, "shape": 1.0, "stay": 9}
TRIALS = np.random.default_rng(0).integers(20, 40, 60)
SUCCESSES = np.random.default_rng(1).binomial(TRIALS, np.repeat([0.2, 0.6], 30))


def shares(y=None, exog=None, n=None):
    chain = rg.pieces.markov_chain("state", 2, rg.TransitionPrior(SETTINGS["stay"], 1))
    with chain.regimes:
        p = SETTINGS["scale"] * numpyro.sample("p", dist.Beta(SETTINGS["shape"], 1))
    rg.pieces.observe("y", lambda k, x: dist.Binomial(x[0], p[k]), chain, obs=y, exog=exog, n=n)


@pytest.fixture(scope="module")
def fit():
    return rg.fit(shares, SUCCESSES, exog=TRIALS, warmup=50, draws=50, chains=2)


def test_it_is_refused_while_a_global_differs(fit, monkeypatch, tmp_path):
    monkeypatch.setitem(SETTINGS, "scale", 0.5)
    for use in (lambda: fit.forecast(20, exog=np.full(20, 30)), lambda: fit.update(9, exog=[30])):
        with pytest.raises(rg.InputError, match="has changed since it was fitted"):
            use()
    fit.save(tmp_path / "fit.nc")


def test_a_number_of_trials_may_come_from_the_regressors(fit):
    assert "p rose" in str(fit) and fit.check()["passed"].all()
    draws = fit.forecast(1, exog=[1000]).draws[60]
    assert (draws % 1 == 0).all()
    assert draws.median() == pytest.approx(1000 * SUCCESSES[30:].sum() / TRIALS[30:].sum(), abs=15)


@pytest.mark.extended
def test_an_update_may_bring_the_first_gap(fit):
    updated = fit.update([np.nan, 18], exog=[30, 30])
    assert np.isnan(updated.y.to_numpy()[60])
    rate = (SUCCESSES[30:].sum() + 18) / (TRIALS[30:].sum() + 30)
    np.testing.assert_allclose(updated.paths([0.5])["p"][60:, 0], rate, atol=0.015)


@pytest.mark.parametrize(
    ("name", "value", "part"),
    [("scale", 0.99, "likelihood"), ("shape", 1.1, "prior"), ("stay", 19, "prior")],
)
def test_a_changed_program_does_not_open_its_file(fit, name, value, part, monkeypatch, tmp_path):
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setitem(SETTINGS, name, value)
    with pytest.raises(rg.InputError, match=f"program's {part} is not"):
        rg.load(tmp_path / "fit.nc", shares)
