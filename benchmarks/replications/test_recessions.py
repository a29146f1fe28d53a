"""The factor model beside the NBER's dates."""

import pytest
from scipy import stats

import jaxregimes as rg
from tests.support.data import data_file, levels

INDICATORS = ["INDPRO", "PAYEMS", "W875RX1", "CMRMTSPLx"]


def area_under_roc(probability):
    truth = levels("nber_recessions.csv").reindex(probability.index) == 1
    test = stats.mannwhitneyu(probability[truth], probability[~truth])
    return test.statistic / truth.sum() / (~truth).sum()


@pytest.mark.parametrize("last", ["2019", "2023"])
def test_it_dates_the_recessions(last):
    frame = rg.read_table(data_file("fred_md.csv")).loc["1959-12":last, INDICATORS]
    fit = rg.fit(rg.SwitchingFactor(), frame, transform="log-diff")
    found = fit.recession_probability()
    areas = found.loc[:"2019"].apply(area_under_roc)
    print(fit, fit.missing(), areas, sep="\n")
    assert fit.diagnostics.converged
    assert areas["smoothed"] >= 0.95 and areas["filtered"] >= 0.9
    assert found.loc["2001-04":"2001-11", "smoothed"].mean() > 0.5
    assert found.loc["2008-01":"2009-06", "smoothed"].mean() > 0.5
