"""The checks of a fit, as a table and in words."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxregimes.data.cycles import calendar_periods
from jaxregimes.data.dates import label
from jaxregimes.errors import printable
from jaxregimes.protocol import Model
from jaxregimes.results.checks.advice import NAMES, advise
from jaxregimes.results.checks.residuals import Residuals
from jaxregimes.results.checks.statistics import FEWEST, outliers, run_tests

LEVEL = 0.005  # of each test, so that a right model fails any of them about once in thirty
_TOO_FEW = "There are too few observations to tell."
# These make other checks fail too, so they are to be mended first, in this order.
_CAUSES = {
    "support": NAMES,
    "seasonality": ("autocorrelation", "tails", "volatility_clustering"),
    "trend": ("autocorrelation", "volatility_clustering"),
    "outliers": ("tails", "volatility_clustering"),
}


def check_table(
    found: Residuals, model: Model, index: pd.Index, columns: Sequence[str] = ()
) -> pd.DataFrame:
    """Of several series, each check gives the worst, at a level that allows for their number."""
    rows: dict[str, tuple[bool, float, str]] = dict.fromkeys(NAMES, (True, 0.0, _TOO_FEW))
    each = [found.column(place) for place in range(len(columns))] or [found]
    parts, notes = zip(*(_discounted(part, model, index) for part in each), strict=True)
    note = " ".join(dict.fromkeys(filter(None, notes)))
    if all((np.isfinite(part.y) & ~found.set_aside).sum() >= FEWEST for part in parts):
        outcomes = [run_tests(part, calendar_periods(index), model) for part in parts]
        for name in NAMES:
            worst = int(np.argmin([own[name].p_value for own in outcomes]))
            outcome, advice = outcomes[worst][name], note if name == "outliers" else ""
            if not (passed := outcome.p_value >= LEVEL / len(parts)):
                where = f"In {printable(columns[worst])}: " if len(columns) else ""
                advice = where + advise(name, outcome, model, index)
            rows[name] = (bool(passed), float(outcome.statistic), advice)
    table = pd.DataFrame.from_dict(rows, "index", columns=["passed", "statistic", "advice"])
    for name in failures(table):
        if cause := _cause_of(name, table):
            table.loc[name, "advice"] = f"Mend {cause} first. {table.loc[name, 'advice']}"
    return table.rename_axis("check")


def failures(table: pd.DataFrame) -> list[str]:
    """Likely causes before their symptoms."""
    return [name for name in dict.fromkeys([*_CAUSES, *NAMES]) if not table.loc[name, "passed"]]


def main_advice(table: pd.DataFrame) -> dict[str, str]:
    """For the failures that no other would explain."""
    return {n: table.loc[n, "advice"] for n in failures(table) if _cause_of(n, table) is None}


def in_words(table: pd.DataFrame) -> list[str]:
    if (table["advice"] == _TOO_FEW).any():
        return ["There are too few observations to check the model."]
    notes = [f"  {note}" for note in table["advice"][table["passed"]] if note]
    if not (failed := failures(table)):
        return [f"The residuals pass all {len(table)} checks of the model.", *notes]
    lines = [f"THE MODEL DOES NOT FIT: it fails {len(failed)} of {len(table)} checks."]
    lines += [f"  {name}: {advice}" for name, advice in main_advice(table).items()]
    if symptoms := [name for name in failed if _cause_of(name, table)]:
        lines.append(f"  {', '.join(symptoms)}: probably for the same reason.")
    return lines + notes


def _cause_of(name: str, table: pd.DataFrame) -> str | None:
    return next((c for c in failures(table) if c != name and name in _CAUSES.get(c, ())), None)


def _discounted(found: Residuals, model: Model, index: pd.Index) -> tuple[Residuals, str]:
    """Student-t errors give a wild value almost no weight, so one alone is noted, and no fault."""
    if getattr(model, "innovations", None) != "t":
        return found, ""
    if (worst := outliers(found.standardised)).p_value >= LEVEL:
        return found, ""
    z = np.where(np.arange(len(found.y)) == worst.detail, np.nan, found.standardised)
    date = label(index[worst.detail], index)
    note = f"The value at {date} is extreme even for Student-t errors, which discount it."
    return found._replace(standardised=z), note
