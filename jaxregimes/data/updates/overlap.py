"""Whether values without dates repeat some of a series, or all follow it.

Only the values can tell. Each way of lining the two up is scored by a likelihood ratio: a copy in
which a few values were revised, against fresh values that tie with the old ones by chance.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxregimes.errors import InputError

Values = Float[np.ndarray, " dates"]

_COMPARED = 2000  # of the latest old values
_REVISED = 0.1  # the share of a copy's values that may differ
_SURE, _LIKELY = np.log(1e6), np.log(20)
_SAME_SHAPE = 0.99  # the correlation of changes that marks a rounded or rescaled copy
_FEWEST_FOR_A_SHAPE = 20
_LABEL_THEM = "give a Series with their dates, or with their positions in the series"


def agree(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Equal but for the last digits, which a file or a transform may change."""
    return np.isclose(new, old, 1e-12, 1e-9 * np.nan_to_num(pd.DataFrame(old).std().to_numpy()))


def first_position(old: Values, new: Values) -> int:
    """Where `new` starts among the old values: `len(old)` if it only follows them, and below zero
    if it starts earlier. Refuses what could as well be either."""
    if (found := evident_position(old, new)) is not None:
        return found
    blank = int(np.argmax(~np.isnan(new)))
    if len(new) - blank >= len(old) and _resembles(old, new[blank : blank + len(old)]):
        raise InputError(
            "The new values look like the fitted series over again, but do not agree with it. If "
            f"it was revised, fit it afresh. If they are all new, {_LABEL_THEM}."
        )
    if len(new) > 1 and _evidence(old, new[:1])[0] > 0 and _is_untied(np.append(old, new[1:])):
        raise InputError(
            f"The first new value, {new[0]:g}, equals the last one fitted. If it is that "
            f"observation again, leave it out. If all are new, {_LABEL_THEM}."
        )
    return len(old)


def evident_position(old: Values, new: Values) -> int | None:
    """As `first_position`, if the values leave no doubt that they repeat old ones."""
    if np.isnan(new).all() or np.isnan(old).all():
        return None
    blank = int(np.argmax(~np.isnan(new)) - np.argmax(~np.isnan(old)))
    if blank >= 0 and is_copy(old, new[blank:]):
        return -blank
    if repeated := _repeated(old, new):
        return len(old) - repeated
    if 2 * len(new) > len(old) and (reached := _repeated(new, old)):  # an out-of-date copy
        return reached - len(new)
    return None


def is_copy(old: np.ndarray, new: np.ndarray) -> bool:
    """Whether `new` starts with all of `old`."""
    head = new[: len(old)]
    return len(head) == len(old) and (agree(head, old) | np.isnan(head) & np.isnan(old)).all()


def _repeated(old: Values, new: Values) -> int:
    """How many of the new rows come no later than the last old one, if that is beyond doubt."""
    evidence = _evidence(old, new)
    rows = 1 + int(evidence.argmax())
    shared = min(rows, len(old))
    theirs, ours = new[rows - shared : rows], old[-shared:]
    matches = int(agree(theirs, ours).sum())
    if matches >= 2 and evidence.max() > 0 and _is_untied(np.append(old, new[rows:])):
        return rows
    # A series with a fixed cycle repeats itself without being a copy.
    cyclic = _ties(old, rows).sum() / (max(len(old) - rows, 0) + 2)
    return rows if evidence.max() > _SURE and cyclic**matches < np.exp(-_SURE) else 0


def _evidence(old: Values, new: Values) -> Float[np.ndarray, " new"]:
    """The log likelihood ratio for each new row's being the last old one."""
    _, kinds, counts = np.unique(old, return_inverse=True, return_counts=True)
    stays = np.append(False, _ties(old, 1))
    chances = np.maximum(counts[kinds] / len(old), stays * stays.mean())
    gains = np.log((1 - _REVISED) / chances + _REVISED)
    evidence, tolerance = np.zeros(len(new)), 1e-9 * np.nanstd(old)
    for back in range(min(len(old), len(new), _COMPARED)):
        value = old[-1 - back]
        distance = np.abs(new[: len(new) - back] - value) - tolerance - 1e-12 * abs(value)
        evidence[back:] += gains[-1 - back] * (distance <= 0) + np.log(_REVISED) * (distance > 0)
    return evidence


def _resembles(old: Values, head: Values) -> bool:
    if _evidence(old, head)[-1] > _LIKELY:
        return True
    changes = pd.DataFrame({"old": old, "new": head}).diff()
    return changes.corr(min_periods=_FEWEST_FOR_A_SHAPE).iloc[0, 1] > _SAME_SHAPE


def _ties(values: Values, lag: int) -> Bool[np.ndarray, " pairs"]:
    return values[lag:] == values[:-lag]


def _is_untied(values: Values) -> bool:
    known = values[~np.isnan(values)]
    return len(known) >= 10 and len(np.unique(known)) == len(known)
