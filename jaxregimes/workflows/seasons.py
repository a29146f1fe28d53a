"""`season="auto"`, settled for one series."""

import dataclasses
import warnings
from typing import Any

import pandas as pd

from jaxregimes.data.periods import as_season, calendar_periods, find_periods, in_step
from jaxregimes.errors import InputError
from jaxregimes.models.parts.layout import names_in
from jaxregimes.waves import is_auto

_LEVEL = 0.01  # of the search's test


def with_season(model: Any, series: pd.Series) -> Any:
    """The model with its periods. `series` must hold nothing that it will have to forecast."""
    season = getattr(model, "season", None)
    if is_auto(season):
        periods = calendar_periods(series.index) or find_periods(series.to_numpy(), (), _LEVEL)
        if not periods:
            problem = 'season="auto" finds no period in the dates or the values'
            if names_in(getattr(model, "switching", "joint"), "season"):
                raise InputError(f"{problem}, but switching names the season. Give its period.")
            warnings.warn(
                f"{problem}, so there is no season. Give one if you know it.", stacklevel=4
            )
        season = as_season(periods)
        model = dataclasses.replace(model, season=season)
    if season is not None and model.solver is None and not in_step(series.index):
        warnings.warn(
            "The season counts observations, but some dates are absent, so it will drift from the "
            "calendar. Use Segments, which reads the dates, or keep those dates as NaN, which "
            "takes --holidays gaps on the command line, and no transform= in Python.",
            stacklevel=4,
        )
    return model
