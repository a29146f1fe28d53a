"""A fit's findings in plain words."""

import dataclasses
import html
import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxregimes.data.clock import read_clock
from jaxregimes.data.dates import label
from jaxregimes.data.levels import Transform
from jaxregimes.digits import showing
from jaxregimes.errors import printable
from jaxregimes.protocol import CONSTANT, Model
from jaxregimes.results.summaries import level_words, segment_words
from jaxregimes.results.summaries.changes import Change, find_changes
from jaxregimes.results.summaries.diagnostics import Diagnostics
from jaxregimes.results.summaries.draws import GroupDraws
from jaxregimes.results.summaries.moves import Levels

_SUBJECTS = {"mean": "The mean dynamics", "state": "The parameters", "segment": "The series"}
_NOTABLE_LOSS = 0.001
_LISTED_BREAKS, _LISTED_PARAMETERS = 8, 60
_LISTED_SPELLS = 16
UNSETTLED = "NOT CONVERGED: what follows describes the draws so far, and another run may differ."
_FLEETING = 0.3  # the share of dates on which the regime changes


class _Wording(NamedTuple):
    index: pd.Index
    levels: Levels
    converged: bool
    logs: bool


def model_name(model: Model, with_columns: bool = True) -> str:
    """With only the options that say something."""
    if not model.built_in:
        return printable(model)
    shown = [
        f"{field.name}={_as_typed(field.name, value)!r}"
        for field in dataclasses.fields(model)  # type: ignore[arg-type]
        if (value := getattr(model, field.name)) != field.default
        or (field.name in ("p", "q") and value != "auto")
        if with_columns or field.name != "columns"
    ]
    return f"{type(model).__name__}({', '.join(shown)})"


def _as_typed(option: str, value: Any) -> Any:
    """Named groups are kept as pairs, so that they hash."""
    return dict(value) if option == "switching" and not isinstance(value, str) else value


def series_name(series: pd.Series | pd.DataFrame) -> str:
    name = ", ".join(series) if series.ndim == 2 else series.name
    return "the series" if name is None else printable(name)


def title(model: Model, series: pd.Series | pd.DataFrame, transform: Transform) -> str:
    span = " to ".join(label(series.index[i], series.index) for i in (0, -1))
    gaps = len(series) - len(series.dropna())
    count = f"{len(series) - gaps} observations"
    if gaps and series.ndim == 2:
        count = f"{len(series)} dates with {series.isna().sum().sum()} values missing"
    elif gaps:
        count += f" and {gaps} missing" + (", which were sampled" if model.solver is None else "")
    name = transform.of_series(series_name(series))
    return f"{model_name(model, with_columns=False)} on {name}: {count}, {span}"


def findings(
    groups: dict[str, GroupDraws],
    index: pd.Index,
    outliers: pd.Index | None = None,
    paths: dict[str, np.ndarray] | None = None,
    converged: bool = True,
    changes: list[Change] | None = None,
    logs: bool = False,
) -> list[str]:
    """`logs` says that the series is the log of the user's."""
    lines, levels = [], Levels.of(groups, paths or {})
    changes = find_changes(groups, levels, 0.5, None) if changes is None else changes
    for name, group in groups.items():
        own = [change for change in changes if change.group == name]
        lines += _about_group(name, group, own, _Wording(index, levels, converged, logs))
        if group.middles is not None:
            lines.append(segment_words.latest(group, read_clock(index).per_unit))
    lines += level_words.latest(levels)
    if outliers is not None:
        lines += segment_words.set_aside(outliers, index)
    return [printable(line) for line in lines]


def recessions(probability: pd.Series, converged: bool) -> list[str]:
    """The spells in which a recession is likelier than not, and the latest date's probability."""
    index, inside = probability.index, np.pad(probability.to_numpy() > 0.5, 1)
    firsts, stops = np.flatnonzero(np.diff(inside)).reshape(-1, 2).T
    rule = "by a smoothed probability above a half" if converged else "in over half of the draws"
    lines = [f"Recessions, {rule}: {len(firsts) or 'none'}."]
    lines += [
        f"  {label(index[first], index)} to {label(index[stop - 1], index)}"
        for first, stop in zip(firsts[-_LISTED_SPELLS:], stops[-_LISTED_SPELLS:], strict=True)
    ]
    if len(firsts) > _LISTED_SPELLS:
        lines.append("  And earlier ones: see recession_probability().")
    last = probability.iloc[-1]
    latest = (
        f"the probability is {last:.2f}" if converged else f"there is one {_weight(last, False)}"
    )
    return [*lines, f"At {label(index[-1], index)} {latest}."]


def estimates(
    groups: dict[str, GroupDraws], scalars: dict[str, np.ndarray], volatility: np.ndarray
) -> list[str]:
    """For volatility models, whose states are too fleeting to be called breaks."""
    mixture = any(group.active.shape[1] > 1 for group in groups.values())
    names: Any = ("persistence", "vol_of_vol", "sizeable_states") if mixture else list(scalars)[:-1]
    if CONSTANT in groups:  # of a few lasting regimes, whose scalars are numbered
        names = [*groups[CONSTANT].parameters, *(name for name in scalars if name.endswith("]"))]
    elif mixture:
        names = [*names, *(name for name in scalars if name.startswith("variance_slope_"))]
    return _intervals(
        {n: scalars[n] for n in names if n in scalars} | {"latest volatility": volatility}
    )


def verdict(
    diagnostics: Diagnostics, settings: dict[str, Any], evidence: tuple[float, float] | None
) -> list[str]:
    figures = f"R-hat {diagnostics.r_hat:.2f}, smallest effective sample {diagnostics.ess:.0f}"
    head = "The run converged" if diagnostics.converged else "NOT CONVERGED"
    lines = (
        []
        if evidence is None
        else ["Log evidence {:.2f} (standard error {:.2f}).".format(*evidence)]
    )
    if "effective_draws" in settings:
        weighted = f"weighted for the season, the draws count as {diagnostics.ess:,.0f}."
        lines.append(f"{'Nearly exact' if diagnostics.converged else head}: {weighted}")
    elif settings["method"] == "exact" and evidence is not None:
        draws = settings["chains"] * settings["draws"]
        lines = [f"Log evidence {evidence[0]:.2f}.", f"Exact, with {draws:,} independent draws."]
    else:
        meaning = ": separate runs of the sampler agree, on enough draws" * diagnostics.converged
        lines.append(f"{head} ({figures}){meaning}.")
    if (structure := diagnostics.structure) is not None:
        state = "has converged" if structure.converged else "has NOT CONVERGED"
        lines.append(
            "That is for the volatility and the risk figures. The structure of the states "
            f"{state} (R-hat {structure.r_hat:.2f})."
        )
    if (lost := settings.get("lost_probability", 0)) >= _NOTABLE_LOSS:
        lines.append(
            f"Pruning moved break probabilities of up to {lost:.2g} in all to nearby dates."
        )
    if diagnostics.stopped != "fixed":
        reason = (
            "on reaching its target" if diagnostics.stopped == "target" else "when its budget ended"
        )
        lines.append(f"It stopped {reason}, with {_length(settings)}.")
    if diagnostics.shared:
        lines.append(f"The chains agree on {_listed(diagnostics.shared)}.")
    if diagnostics.stories:
        lines += [
            "The chains differ over:",
            *(f"  {printable(story)}" for story in diagnostics.stories),
        ]
    return [
        *lines,
        *(f"Warning: {message}" for message in diagnostics.messages),
    ]


def _length(settings: dict[str, Any]) -> str:
    if settings["method"] == "smc":
        return f"{settings['particles']:,} particles"
    moves = f", and with {settings['moves']}" if "moves" in settings else ""
    return f"{settings['draws'] * settings['thin']:,} sweeps a chain after warm-up{moves}"


def _listed(items: tuple[str, ...]) -> str:
    *others, last = items
    return printable(f"{', '.join(others)} and {last}" if others else last)


def as_html(text: str, tables: dict[str, pd.DataFrame]) -> str:
    heading, _, body = html.escape(text).partition("\n")
    sections = "".join(
        f"<details><summary>{name}</summary>{table.to_html(float_format='{:.3g}'.format)}</details>"
        for name, table in tables.items()
    )
    return (
        f'<div><strong>{heading}</strong><div style="white-space: pre-wrap">{body}</div>'
        f"{sections}</div>"
    )


def _intervals(draws: dict[str, np.ndarray]) -> list[str]:
    lines, width = [], max([19, *map(len, draws)])
    for name, values in itertools.islice(draws.items(), _LISTED_PARAMETERS):
        middle, low, high = np.quantile(values, [0.5, 0.05, 0.95])
        text = showing((high - low) / 2, middle, 4)
        lines.append(f"  {name:<{width}} {text(middle):>10}  (90%: {text(low)} to {text(high)})")
    if len(draws) > len(lines):
        lines.append(f"  And {len(draws) - len(lines)} more: see summary().")
    return lines


def _about_group(name: str, group: GroupDraws, changes: list[Change], how: _Wording) -> list[str]:
    converged, major = how.converged, [change for change in changes if change.major]
    if group.active.shape[1] == 1:
        lines = _intervals(group.parameters)
        return ["Constant throughout:", *lines] if name == CONSTANT else lines
    subject = (
        f"The {name} coefficient" if name[-1].isdigit() else _SUBJECTS.get(name, f"The {name}")
    )
    changed = group.changes.any(axis=1).mean()
    if changed < 0.5:
        hedge = "" if changed < 0.1 or not converged else " probably"
        return [f"{subject}{hedge} did not change ({_weight(1 - changed, converged)})."]
    minor = len(changes) - len(major)
    counted = f"{minor} minor break{'s' * (minor > 1)}"
    if changes and not major:
        return [f"{subject} had no major break, and {counted}: see breaks()."]
    shares = np.bincount(group.counts) / len(group.counts)
    modal = f"{shares.argmax()} {'regimes' if shares.argmax() > 1 else 'regime'}"
    modal = f"most likely {modal} ({shares.max():.2f})" if converged else f"most often {modal}"
    lines = [f"{subject} changed ({_weight(changed, converged)}); {modal}."]
    ranked = sorted(major, key=lambda change: (-round(change.found.probability, 1), -change.size))
    listed = sorted(ranked[:_LISTED_BREAKS], key=lambda change: change.found)
    lines += [_about_break(change, group, how) for change in listed]
    rest = [f"{len(major) - len(listed)} more"] * (len(major) > len(listed)) + [counted] * bool(
        minor
    )
    if group.changes.mean() > _FLEETING:
        lines.append("  The regimes are fleeting: they describe the errors' shape, not breaks.")
    elif not changes:
        lines.append("  No single date stands out: see break_probability().")
    elif rest:
        lines.append(f"  And {', and '.join(rest)}: see breaks().")
    return lines


def _about_break(change: Change, group: GroupDraws, how: _Wording) -> str:
    found, (index, levels, converged, logs) = change.found, how
    if group.middles is None:
        what = level_words.moves(change.moves, levels, logs)
    else:
        what = segment_words.moves(change.moves, read_clock(index).per_unit, logs)
    date, earliest, latest = (
        label(index[i], index) for i in (found.date, found.earliest, found.latest)
    )
    span = "" if earliest == latest else f"; 90% between {earliest} and {latest}"
    what = what or "no one parameter moved clearly"
    return f"  {date}: {what} ({_weight(found.probability, converged)}{span})"


def _weight(share: float, converged: bool) -> str:
    return f"probability {share:.2f}" if converged else f"in {share:.0%} of the draws"
