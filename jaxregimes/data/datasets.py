"""Example series that ship with the package.

All are public domain, and come from statsmodels' `macrodata` and `nile` and from arch's `wti`.
"""

from importlib import resources
from typing import NamedTuple

import pandas as pd

from jaxregimes.data.files.reading import read_series, read_table
from jaxregimes.data.transforms import transform
from jaxregimes.errors import check_choice

__all__ = ["available", "load"]


class _Entry(NamedTuple):
    file: str
    column: str | None  # or all of them
    transform: str
    description: str


_ENTRIES = {
    "us_gdp_growth": _Entry(
        "us_macro.csv",
        "real_gdp",
        "log-diff",
        "US real GDP growth, percent a quarter, 1959Q2-2009Q3 (Bureau of Economic Analysis)",
    ),
    "us_inflation": _Entry(
        "us_macro.csv",
        "cpi",
        "log-diff",
        "US CPI inflation, percent a quarter, 1959Q2-2009Q3 (Bureau of Labor Statistics)",
    ),
    "us_tbill": _Entry(
        "us_macro.csv",
        "tbill",
        "none",
        "US three-month Treasury bill rate, percent a year, 1959Q1-2009Q3 (Federal Reserve Board)",
    ),
    "oil_returns": _Entry(
        "wti.csv",
        "price",
        "log-diff",
        "Daily returns on WTI crude oil, percent, 2012-2018 (Energy Information Administration)",
    ),
    "us_indicators": _Entry(
        "us_indicators.csv",
        None,
        "log-diff",
        "A frame of US growth in real GDP, consumption and investment and in the share of the "
        "labour force in work, percent a quarter, 1959Q2-2009Q3 (Bureau of Economic Analysis, "
        "Bureau of Labor Statistics)",
    ),
    "nile": _Entry(
        "nile.csv",
        "flow",
        "none",
        "The Nile's flow at Aswan, 10^8 m^3 a year, 1871-1970 (Cobb 1978)",
    ),
}


def available() -> dict[str, str]:
    """Each bundled series' name, with its description and source.

    Examples:
        >>> "nile" in rg.datasets.available()
        True
    """
    return {name: entry.description for name, entry in _ENTRIES.items()}


def load(name: str) -> pd.Series | pd.DataFrame:
    """A bundled series, dated by the first day of each period.

    Examples:
        >>> rg.datasets.load("nile").head(3).tolist()
        [1120.0, 1160.0, 963.0]
    """
    entry = _ENTRIES[check_choice("The bundled series", name, _ENTRIES)]
    with resources.as_file(resources.files(__package__) / "bundled" / entry.file) as path:
        if entry.column is None:
            return transform(read_table(path), entry.transform)
        return transform(read_series(path, entry.column), entry.transform).rename(name)
