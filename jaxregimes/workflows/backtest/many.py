"""`backtest_many`: the same backtest on every series of a panel."""

import functools
import inspect
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from jaxregimes.data.frames import as_panel
from jaxregimes.data.levels import Transformed
from jaxregimes.errors import InputError, check_choice, check_integer, printable
from jaxregimes.results import files
from jaxregimes.runtime.floats import usual_float_errors
from jaxregimes.runtime.placement import placed
from jaxregimes.runtime.progress import progress_bar
from jaxregimes.workflows.backtest.outcome import Backtest
from jaxregimes.workflows.backtest.running import backtest, check_models
from jaxregimes.workflows.batch.panel import Results, names_in, reason, seed_for
from jaxregimes.workflows.batch.spreading import as_executor, spread


class Backtests(Results[Backtest]):
    """What `backtest_many` returns."""

    def scores(self) -> pd.DataFrame:
        """Per series, model and horizon."""
        if not self:
            raise InputError("Every series failed, so there are no scores. See `errors`.")
        return pd.concat(
            {str(name): result.scores() for name, result in self.items()}, names=["series"]
        )

    def wins(self) -> pd.DataFrame:
        """Per model and horizon, on how many series it has the best log score and the best CRPS."""
        table = self.scores()
        gains = table[["log_score", "crps" if "crps" in table else "energy_score"]] * [1, -1]
        best = gains == gains.groupby(["series", "horizon"]).transform("max")
        return best.groupby(["model", "horizon"], sort=False).sum()

    def __repr__(self) -> str:
        counts = f"{len(self)} series backtested; {len(self.errors)} failed."
        if not self:
            return counts
        wins = self.wins().rename(index=printable, level="model")
        return f"Series on which each model scores best:\n{wins}\n\n{counts}"


@usual_float_errors
def backtest_many(
    models: Mapping[str, Any],
    panel: Any,
    *,
    seed: int = 0,
    checkpoint: files.PathLike | None = None,
    executor: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Backtests:
    """`backtest` on each series of a frame or a dictionary, with the same `options`.

    Seeds, `errors` and `executor` are as in `fit_many`. An executor's workers write `checkpoint`
    themselves, so they resume only if they share its folder.

    Examples:
        >>> panel = {name: rg.datasets.load(name) for name in ("nile", "us_gdp_growth")}
        >>> list(rg.backtest_many({"segments": rg.Segments()}, panel, start=0.9))
        ['nile', 'us_gdp_growth']
    """
    check_models(models)
    panel = as_panel(panel)
    for option in options:
        check_choice("An option", option, list(inspect.signature(backtest).parameters)[2:])
    names, seed, pool = names_in(panel), check_integer("seed", seed, 0), as_executor(executor)
    folder = None if checkpoint is None else files.writable_folder(checkpoint).absolute()
    outcomes: dict[Hashable, Any] = {}
    tasks = []
    for name in names:
        own = None if folder is None else folder / files.file_stem(str(name))
        try:
            y = read.y if isinstance(read := panel[name], Transformed) else read
            tasks.append((name, y, {"seed": seed_for(seed, name), "checkpoint": own}))
        except InputError as error:
            outcomes[name] = error

    with progress_bar(progress, "Backtesting", len(tasks)) as advance:

        def deliver(task: tuple, outcome: Any) -> None:
            outcomes[task[0]] = outcome
            advance(1)

        work = functools.partial(_backtest_one, dict(models), options, None if pool is None else 1)
        if pool is None:
            with placed(options.get("device"), options.get("dtype")):
                spread(work, tasks, None, deliver)
        else:
            spread(work, tasks, pool, deliver)
    errors = {
        name: reason(outcomes[name]) for name in names if isinstance(outcomes[name], BaseException)
    }
    getters = {name: functools.partial(outcomes.get, name) for name in names if name not in errors}
    results = Backtests(getters, errors)  # type: ignore[arg-type]
    results._warn_of_errors()
    return results


def _backtest_one(models: dict, options: dict, cores: int | None, task: tuple) -> Backtest:
    with placed(None, None, cores):
        return backtest(models, task[1], progress=False, **task[2], **options)
