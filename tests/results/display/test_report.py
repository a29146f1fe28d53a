import csv
import re

import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes.results.files import file_stem

HOSTILE = '=1+1 <script>alert("$x^$")</script>\x1b[2J'


def test_a_folder_holds_the_page_the_tables_and_the_fit(gdp_fit, tmp_path):
    page = gdp_fit.report(tmp_path / "out").read_text()
    for fact in ("variance fell", "The run converged", "seed=0", "jaxlib", "2011Q3"):
        assert fact in page
    assert all(
        source.startswith("data:image/png") for source in re.findall(r'(?:src|href)="(.*?)"', page)
    )
    assert pd.read_csv(tmp_path / "out" / "breaks.csv")["group"].tolist() == ["variance"]
    assert len(pd.read_csv(tmp_path / "out" / "paths.csv")) == 5 * len(gdp_fit.y)
    assert str(rg.load(tmp_path / "out" / "fit.nc")) == str(gdp_fit)
    with pytest.raises(rg.InputError, match="overwrite=True"):
        gdp_fit.report(tmp_path / "out" / "report.html")
    with pytest.raises(rg.InputError, match="Cannot write"):
        gdp_fit.report(tmp_path / "out" / "fit.nc" / "below")


@pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
def test_names_stay_text_and_an_unconverged_run_says_so(tmp_path):
    y, x = np.random.default_rng(0).normal(size=(2, 60))
    fit = rg.fit(
        rg.ARMA(0, 0), pd.Series(y, name=HOSTILE), exog=pd.Series(x, name=HOSTILE), draws=8
    )
    page = fit.report(tmp_path).read_text()
    assert "NOT CONVERGED" in page
    assert "<script" not in page + fit._repr_html_() and "\x1b" not in page + str(fit)
    with open(tmp_path / "paths.csv") as file:
        assert [name[:5] for name in next(csv.reader(file)) if "1+1" in name] == ["'=1+1"]


def test_file_names_are_safe_and_distinct():
    stems = [file_stem(name) for name in ("../a", "a", "A", "CON", "", "日本", HOSTILE * 20)]
    assert len({stem.lower() for stem in stems}) == len(stems)
    assert all(re.fullmatch(r"\w{1,40}-[0-9a-f]{8}", stem) for stem in stems)
