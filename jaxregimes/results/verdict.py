"""A run's diagnostics, from all that is watched of it."""

import dataclasses

import numpy as np
import pandas as pd

from jaxregimes.data.dates import label
from jaxregimes.errors import printable
from jaxregimes.inference.evidence import pool_evidence
from jaxregimes.inference.posterior import Posterior, simulate_futures
from jaxregimes.protocol import Data, Sampled
from jaxregimes.results.summaries import diagnostics, stories
from jaxregimes.results.summaries.described import Described
from jaxregimes.results.summaries.diagnostics import Diagnostics
from jaxregimes.results.summaries.readings import Reading, essential, judge, readings


def reach_verdict(
    model: Sampled, posterior: Posterior, data: Data, described: Described, index: pd.Index
) -> Diagnostics:
    """Without the messages about limits and kernels."""
    settings, runs = posterior.settings, posterior.log_evidence
    if settings["method"] == "exact":
        return diagnostics.diagnose_exact(settings)

    def date(position: int) -> str:
        return printable(str(label(index[position], index)))

    watched = readings(described, posterior.shape, date)
    judged = judge(watched, settings["method"])
    main, error = essential(model, watched), None if runs is None else pool_evidence(runs)[1]
    found = diagnostics.diagnose(judged[main], settings, error)
    if not main.all():
        found = diagnostics.with_structure(found, judged[~main])
    if found.r_hat <= diagnostics.MAX_R_HAT or posterior.shape[0] == 1:
        return found
    worst = watched[int(np.where(main, judged["r_hat"], 0).argmax())]
    # The forecast takes a program of its own, which only a long run is worth.
    if found.stopped == "budget" and data.exog is None and data.y.ndim == 1 and not model.solver:
        forecast = _next_value(model, posterior, data)
        watched += forecast
        judged = pd.concat([judged, judge(forecast, settings["method"])])
    return dataclasses.replace(
        found,
        shared=stories.shared_findings(watched, judged),
        stories=stories.competing_stories(described.groups, posterior.shape[0], worst, date),
    )


def _next_value(model: Sampled, posterior: Posterior, data: Data) -> list[Reading]:
    every = np.arange(np.prod(posterior.shape))
    futures = simulate_futures(model, posterior, data, 1, every, posterior.settings["seed"])
    draws = np.asarray(futures.draws)[every].reshape(posterior.shape)
    return [Reading("the forecast", "the next value", draws)]
