"""Monthly PCE inflation, on which the papers' sweep does not converge."""

import pytest

import jaxregimes as rg
from tests.support.data import growth


@pytest.mark.verify
@pytest.mark.filterwarnings("ignore:.*the limit of 10 may bind")
@pytest.mark.parametrize("persistence", ["cp", "ms"])
def test_default_fits_converge_and_agree_with_particles(persistence):
    model, y = rg.InfiniteARMA(persistence=persistence), 12 * growth("us_pce_price_2012.csv")
    particles, checks = rg.fit(model, y, method="smc", budget=1), []
    print(particles.diagnostics, particles.regime_counts().round(2).T, sep="\n")
    for seed in range(3):
        fit = rg.fit(model, y, seed=seed)
        summary = fit.summary().loc[["mean_regimes", "variance_regimes", "log_likelihood"]]
        gap = (fit.regime_counts() - particles.regime_counts()).abs().max().max()
        checks.append((summary["r_hat"].max(), summary["ess_bulk"].min(), gap))
        print(checks[-1], fit.settings["lengthened"], fit.regime_counts().round(2).T, sep="\n")
    assert all(r_hat <= 1.05 and ess >= 200 and gap < 0.1 for r_hat, ess, gap in checks)
