"""`backtest`: checks its options, then walks each model through the series."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxregimes.data.dates import first_from
from jaxregimes.data.exog import as_exog, as_table
from jaxregimes.data.frames import to_pandas
from jaxregimes.data.levels import transformed
from jaxregimes.data.series import as_series, check_fittable
from jaxregimes.errors import InputError, check_integer, check_number
from jaxregimes.results.files import writable_folder
from jaxregimes.results.findings import MAX_HORIZON
from jaxregimes.runtime.floats import usual_float_errors
from jaxregimes.runtime.placement import placed
from jaxregimes.runtime.progress import progress_bar
from jaxregimes.waves import is_auto
from jaxregimes.workflows.backtest.exact_walk import exact_if_possible
from jaxregimes.workflows.backtest.joint import JointBacktest
from jaxregimes.workflows.backtest.outcome import Backtest
from jaxregimes.workflows.backtest.recording import record_walk
from jaxregimes.workflows.backtest.walk import GROUPS, Walk
from jaxregimes.workflows.memory import check_memory
from jaxregimes.workflows.preparation import (
    bind,
    check_model,
    check_precision,
    is_timed,
    length_of,
    observed,
    share_exog,
    takes_several,
)
from jaxregimes.workflows.suggestion import suggest

_START, _LEVELS = 0.6, (0.01, 0.05)


@usual_float_errors
def backtest(
    models: Mapping[str, Any],
    y: Any,
    *,
    start: Any = _START,
    horizons: Sequence[int] = (1,),
    seed: int = 0,
    particles: int | None = None,
    refit_every: int | None = None,
    window: int | None = None,
    levels: Sequence[float] = _LEVELS,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    exog: Any = None,
    transform: str | None = None,
    device: Any = None,
    dtype: Any = None,
) -> Backtest:
    """Forecast every date from `start` on, each time from the earlier data alone.

    Each model is fitted once, with its prior set from that sample, then updated date by date.

    Args:
        models: Named models; the first is the baseline of comparisons. "auto" stands for what
            `suggest` makes of the dates before `start`.
        start: The first date to forecast. A whole number is its position, and a fraction a share of
            the sample.
        horizons: The steps ahead to score.
        particles: 1,024 by default, or 256 for a series of over 4,000 observations.
        refit_every: Start afresh, prior included, every this many dates.
        window: Fit only this many latest observations, at each date unless `refit_every` says
            otherwise. Between refits the sample grows.
        levels: The tail probabilities of value-at-risk and expected shortfall.
        checkpoint: A folder in which to keep progress. Repeating the call goes on from there.
        exog: Regressors for the models that take them. Their later values are taken as known, so
            lag any that would not have been. Beside other kinds of model, one of volatility takes
            only those that it names.
        transform: As in `fit`. The forecasts and their scores are of the transformed series.
        device, dtype: As in `fit`.

    Examples:
        >>> models = {"plain": rg.Segments(p=0), "ar": rg.Segments(p=1)}
        >>> result = rg.backtest(models, rg.datasets.load("nile"), start="1951")
        >>> result.scores()["log_score"].round().tolist()
        [-126.0, -125.0]
    """
    check_models(models)
    if several := _take_several(models):
        y = _shared_frame(models, y)
    timed = all(map(is_timed, models.values()))
    y, exog, *_ = transformed(y, transform, exog, timed, several=several)
    lanes = particles if isinstance(particles, int) else max(map(_particles, models.values()))
    with placed(device, dtype, size=lanes * length_of(y)):
        series, walks, tails = check_backtest(
            models, y, start, horizons, seed, particles, refit_every, window, levels, exog
        )
        folder = None if checkpoint is None else writable_folder(checkpoint)
        first = (walk := next(iter(walks.values()))).first_origin
        with progress_bar(progress, "Backtesting", len(walks) * (len(series) - first)) as advance:
            records = {name: record_walk(w, tails, folder, advance) for name, w in walks.items()}
    return (JointBacktest if several else Backtest)(
        series, first, walk.horizons, tails, records
    )._warn()


def _take_several(models: Mapping[str, Any]) -> bool:
    if len(kinds := set(map(takes_several, models.values()))) > 1:
        raise InputError(
            "Some of these models take one series and some several, so their scores cannot be "
            "compared. For a baseline of several, use SwitchingVAR(regimes=1)."
        )
    return kinds.pop()


def _shared_frame(models: Mapping[str, Any], y: Any) -> pd.DataFrame:
    first, *others = (observed(model, y) for model in models.values())
    if any(list(other) != list(first) for other in others):
        raise InputError("The models must have the same columns, in the same order.")
    return first


def _particles(model: Any) -> int:
    return 0 if is_timed(model) else getattr(model, "particles", 0)


def check_backtest(
    models: Mapping[str, Any],
    y: Any,
    start: Any = _START,
    horizons: Sequence[int] = (1,),
    seed: int = 0,
    particles: int | None = None,
    refit_every: int | None = None,
    window: int | None = None,
    levels: Sequence[float] = _LEVELS,
    exog: Any = None,
) -> tuple[pd.Series, dict[str, Walk], tuple[float, ...]]:
    """All that comes before sampling: the series, each model's walk, and the tail levels."""
    check_models(models)
    y, timed = to_pandas(y), all(map(is_timed, models.values()))
    series = _shared_frame(models, y) if _take_several(models) else as_series(y, timed=timed)
    first, values = _first_origin(series, start), series.to_numpy()
    steps = sorted(
        {
            check_integer("A horizon", h, 1, min(MAX_HORIZON, len(series) - first))
            for h in np.ravel(horizons).tolist()
        }
    )
    tails = tuple(
        sorted(
            {check_number("A level", q, 1e-5, 0.5, closed=True) for q in np.ravel(levels).tolist()}
        )
    )
    if not steps or not tails:
        raise InputError("Give at least one horizon and one level.")
    if window is not None:
        window = check_integer("window, which must fit before start,", window, 1, first)
        refit_every = 1 if refit_every is None else refit_every
    if refit_every is not None:
        refit_every = check_integer("refit_every", refit_every, 1)
    count = (1024 if len(series) <= 4000 else 256) if particles is None else particles
    count = check_integer("particles", count, 8 * GROUPS, 10**6)
    seed = check_integer("seed", seed, 0)
    check_precision(series)
    walks, offered = {}, share_exog(models, exog)
    for name, given in models.items():
        if is_auto(given):
            rows = None if exog is None else as_exog(exog, y)
            given = suggest(series.iloc[:first], exog=rows)
        model, _, frame = bind(given, y, offered[name], first)
        table = as_table(frame, model.exog_names, len(series))
        model.check_values(values, table)
        walk = Walk(model, values, first, tuple(steps), count, refit_every, window, seed, table)
        walk = exact_if_possible(walk, series.index)
        _check_walk(walk, series)
        walks[str(name)] = walk
    if exog is not None and all(walk.exog is None for walk in walks.values()):
        raise InputError("None of these models takes regressors, so leave exog out.")
    return series, walks, tails


def check_models(models: object) -> None:
    if not isinstance(models, Mapping) or not models:
        raise InputError('backtest takes a dictionary of models, such as {"arma": ARMA()}.')
    for model in models.values():
        if not is_auto(model):
            check_model(model)


def _check_walk(walk: Walk, series: pd.Series) -> None:
    model, first = walk.model, walk.first_origin
    for origin in (
        range(first, len(series), walk.refit_every) if walk.window and walk.refit_every else [first]
    ):
        check_fittable(
            series.iloc[walk.first_date(origin) : origin], model.min_observations, model.lags
        )
    if caution := model.caution(series.iloc[:first].dropna().to_numpy()):
        warnings.warn(caution, stacklevel=5)
    check_memory(
        model,
        walk.data(len(series), walk.fitted_at(len(series) - 1)),
        walk.hyper(first),
        walk.particles,
    )


def _first_origin(series: pd.Series, start: Any) -> int:
    is_share = isinstance(start, float) and 0 < start < 1
    first = int(start * len(series)) if is_share else first_from(start, series)
    if not 0 < first < len(series):
        raise InputError(
            f"start={start!r} leaves nothing to fit or nothing to forecast. Give a date inside the "
            'series as text, such as "1987", a position, or a fraction of the sample.'
        )
    return first
