"""Categorical regressors as columns of zeros and ones.

A column is named for its level and the baseline, as in `season[summer vs winter]`. So a fit's
names alone say how to encode later values, and which levels it has never seen.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxregimes.data.files.numbers import is_number
from jaxregimes.data.long_tables import as_label
from jaxregimes.errors import InputError, parameter_name, source_column

_MOST_LEVELS = 51


def is_categorical(column: pd.Series) -> bool:
    """Words among numbers are more likely a slip, which `as_numbers` points out."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    values = column.dropna().unique() if column.dtype.kind == "O" else ()
    return len(values) > 0 and all(isinstance(v, str) and not is_number(v) for v in values)


def encode(column: pd.Series, used: np.ndarray) -> dict[str, np.ndarray]:
    """Against the first level of the `used` rows. Other rows with a level of their own are NaN."""
    labels = _labels(column)
    order = (
        column.cat.categories.map(_label)
        if hasattr(column, "cat")
        else sorted(set(labels.dropna()))
    )
    seen = set(labels[used].dropna())
    levels = [level for level in dict.fromkeys(order) if level in seen]
    if len(levels) > _MOST_LEVELS:
        raise InputError(
            f"exog's {column.name!r} has {len(levels)} different labels, and a categorical "
            f"regressor may have {_MOST_LEVELS}. Group them, or leave that column out."
        )
    if len(levels) < 2:  # refused as constant if a model uses it
        return {str(column.name): np.where(labels.isin(levels), 1.0, np.nan)}
    names = {level: f"{column.name}[{level} vs {levels[0]}]" for level in levels[1:]}
    return _indicators(labels, names, levels[0])


def encode_as(column: pd.Series, used: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
    """As a fit with regressors of these `names` had it; empty if it did not have it encoded."""
    own = [name for name in names if name != column.name and source_column(name) == column.name]
    if not own:
        return {}
    pairs = [name[len(str(column.name)) + 1 : -1].split(" vs ") for name in own]
    by_level, baseline = {p[0]: name for p, name in zip(pairs, own, strict=True)}, pairs[0][1]
    labels = _labels(column)
    if unseen := sorted(set(labels[used].dropna()) - {baseline, *by_level}):
        raise InputError(
            f"exog's {column.name!r} holds {unseen[0]!r}, which the fit has not seen, so its "
            f"effect is unknown. Use one of {[baseline, *by_level]}."
        )
    return _indicators(labels, by_level, baseline)


def _indicators(labels: pd.Series, names: dict[str, str], baseline: str) -> dict[str, np.ndarray]:
    known = labels.isin([baseline, *names])
    return {name: np.where(known, labels == level, np.nan) for level, name in names.items()}


def _labels(column: pd.Series) -> pd.Series:
    return column.astype(object).map(_label, na_action="ignore").astype(object)


def _label(value: object) -> str:
    """Without what would make the name of its column ambiguous."""
    text = parameter_name(as_label(value)).replace("[", "(").replace("]", ")")
    return " ".join("vs." if word == "vs" else word for word in text.split())
