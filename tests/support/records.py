"""The data side of fits and updates."""

import numpy as np

import jaxregimes as rg
from jaxregimes.cli.options import DataOptions
from jaxregimes.cli.sources import _transformed
from jaxregimes.data.levels import Transform
from jaxregimes.data.updates.record import Record
from jaxregimes.workflows.preparation import bind, is_timed, transformed_for


def record_of(y, model=None, transform=None, exog=None, holidays=None):
    """What `fit` would keep, without the sampling. With a rule for `holidays`, from a file."""
    model = model or (rg.SwitchingVAR() if np.ndim(y) == 2 else rg.ARMA(0, 0))
    if holidays:
        y = _transformed(y, None, DataOptions(transform=transform, holidays=holidays))
    given = transformed_for(model, y, exog, transform)
    _, series, frame = bind(model, given.y, given.exog, end=given.end)
    levels = given.levels if given.takes_levels else None
    memory = Transform.of(given.settings(series))
    return Record(series, frame, levels, given.blanks(series), memory, is_timed(model))


def extend(old, new):
    return record_of(old).extended(new).series
