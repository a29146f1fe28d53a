"""Compiles ahead of time what a default fit, a forecast and an update of a model will need."""

import math
import warnings

import numpy as np
import pandas as pd

from jaxregimes.data.series import MAX_OBSERVATIONS
from jaxregimes.errors import ConvergenceWarning, InputError, check_integer
from jaxregimes.inference import particles, smc
from jaxregimes.protocol import Model
from jaxregimes.runtime.placement import take
from jaxregimes.workflows.fitting import fit
from jaxregimes.workflows.memory import estimate_bytes


def warm_up(model: Model, length: int) -> None:
    """By fitting noise of this length. An MCMC run is cut short, which changes no program."""
    length = check_integer("--length", length, model.min_observations + 1, MAX_OBSERVATIONS)
    rng = np.random.default_rng(0)
    columns = getattr(model, "columns", None)
    if model.several and columns is None:
        raise InputError(
            'Its programs depend on the series\' names. Give them, as columns=["a","b"].'
        )
    y = rng.poisson(5, (length, len(columns)) if columns else length).astype(float)
    exog = None
    if names := tuple(dict.fromkeys(model.exog_names)):
        exog = pd.DataFrame(rng.lognormal(size=(length + 1, len(names))), columns=names)
    short: dict = {"warmup": 0, "thin": 1} if model.method == "mcmc" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        fitted = fit(model, y[:-1], exog=exog, progress=False, **short)
        fitted.check()
        fitted.forecast(1)
        fitted.update(y[-1], progress=False)
        if model.leaps:  # so few draws disagree
            fit(model, y[:-1], exog=exog, progress=False, draws=8, budget=2, **short)
    posterior, data = fitted._posterior, fitted._data
    estimate_bytes(fitted.model, data, posterior.hyper, 1)
    if posterior.settings["method"] == "mcmc":  # an update needs these only for a surprise
        group = take(
            posterior.pooled, slice(smc.group_size(math.prod(posterior.shape), smc.GROUPS))
        )
        heights = particles.tempered_heights(fitted.model, group, data, posterior.hyper)
        particles.next_rise(None, heights, 1.0, 0.5)
