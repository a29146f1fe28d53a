"""The verdict on hand-made draws, whose chains agree or not by design."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from jaxregimes.inference.posterior import Posterior
from jaxregimes.results.summaries import narrative
from jaxregimes.results.summaries.described import Described
from jaxregimes.results.summaries.draws import GroupDraws
from jaxregimes.results.verdict import reach_verdict
from tests.support.evidence import assert_same_posterior

CHAINS, DRAWS, DATES = 4, 200, 100
SETTINGS = {"method": "mcmc", "draws": DRAWS}


def group(parameter, break_dates, seed):
    """One break in each chain, or none at `DATES`. The value steps from about 0 to about 5."""
    dates = np.repeat(break_dates, DRAWS)
    values = np.random.default_rng(seed).normal([0, 5], size=(len(dates), 2))
    active = np.column_stack([dates > 0, dates < DATES])
    return GroupDraws(
        (np.arange(DATES) >= dates[:, None]).astype(np.int8), active, {parameter: values}
    )


def verdict(mean_breaks, variance_breaks, scalars=None):
    groups = {
        "mean": group("intercept", mean_breaks, 0),
        "variance": group("variance", variance_breaks, 1),
    }
    found = {
        k: v.reshape(CHAINS, DRAWS)
        for name, g in groups.items()
        for k, v in g.scalars(name).items()
    }
    described = Described(groups, {}, {name: found[name] for name in scalars or found})
    posterior = Posterior(np.zeros((CHAINS, DRAWS)), (), {}, {}, SETTINGS)
    return reach_verdict(
        SimpleNamespace(essentials=()),
        posterior,
        None,
        described,
        pd.period_range("1901", periods=DATES, freq="Y"),
    )


def test_chains_that_agree_have_no_stories():
    found = verdict([30] * 4, [DATES] * 4)
    assert (found.converged, found.shared, found.stories) == (True, (), ())


def test_a_break_that_the_chains_date_differently_is_caught_although_the_counts_agree():
    found = verdict([25, 25, 35, 35], [DATES] * 4, ["mean_regimes", "mean_breaks"])
    assert not found.converged
    assert "a change in the mean between 1921 and 1930" in found.messages[0]
    assert "the regimes in the mean" in found.shared
    assert "the breaks in the mean" not in found.shared


def test_competing_stories_are_told_with_their_dates():
    found = verdict([95, 95, 95, DATES], [DATES, DATES, DATES, 95])
    shares = " (0% to 100% of a chain's draws)"
    assert set(found.stories) == {
        "2 regimes in the mean, changing at 1996; a constant variance" + shares,
        "a constant mean; 2 regimes in the variance, changing at 1996" + shares,
    }
    assert f"  {found.stories[0]}" in narrative.verdict(found, SETTINGS, None)


@pytest.mark.parametrize(("ess", "gap", "cause"), [(5, 0.0, "too few"), (60, 0.6, "'x'")])
def test_bad_mixing_earns_no_wide_tolerance(ess, gap, cause):
    def fit(mean):
        table = pd.DataFrame({"mean": mean, "sd": 1.0, "ess_bulk": ess}, ["x"])
        return SimpleNamespace(summary=lambda: table)

    with pytest.raises(AssertionError, match=cause):
        assert_same_posterior(fit(0.0), fit(gap))
