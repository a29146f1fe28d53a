"""What can still be said of a run that has not converged."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxregimes.results.summaries.breaks import find_breaks
from jaxregimes.results.summaries.diagnostics import MAX_R_HAT
from jaxregimes.results.summaries.draws import GroupDraws
from jaxregimes.results.summaries.readings import Reading

_CONTESTED = 0.15  # the least gap between two chains' shares of a story
_LISTED = 3  # stories, and breaks in each


def shared_findings(watched: list[Reading], judged: pd.DataFrame) -> tuple[str, ...]:
    """The topics on which no reading has too large an R-hat."""
    worst = judged["r_hat"].groupby([reading.topic for reading in watched], sort=False).max()
    return tuple(str(topic) for topic, r_hat in worst.items() if topic and r_hat <= MAX_R_HAT)


def competing_stories(
    groups: dict[str, GroupDraws], chains: int, worst: Reading, label: Callable[[int], str]
) -> tuple[str, ...]:
    """The combinations of regime counts to which the chains give most different shares. Failing
    any, each chain's view of the reading that they most disagree on."""
    groups = {name: group for name, group in groups.items() if group.active.shape[1] > 1}
    stories = []
    if groups:
        counts = np.column_stack([group.counts for group in groups.values()])
        kinds, kind = np.unique(counts, axis=0, return_inverse=True)
        told = kind.ravel() == np.arange(len(kinds))[:, None]
        shares = told.reshape(len(kinds), chains, -1).mean(axis=2)
        gaps = np.ptp(shares, axis=1)
        for story in np.argsort(-gaps, kind="stable")[: min(_LISTED, (gaps > _CONTESTED).sum())]:
            parts = [_in_words(name, group, told[story], label) for name, group in groups.items()]
            low, high = shares[story].min(), shares[story].max()
            stories.append(f"{'; '.join(parts)} ({low:.0%} to {high:.0%} of a chain's draws)")
    means = ", ".join(f"{value:.3g}" for value in np.sort(worst.draws.mean(axis=1)))
    return tuple(stories) or (f"the chains' means of {worst.name} are {means}",)


def _in_words(name: str, group: GroupDraws, told: np.ndarray, label: Callable[[int], str]) -> str:
    count = int(group.counts[told][0])
    if count == 1:
        return f"a constant {name}"
    breaks = sorted(find_breaks(group.changes[told], 0.5), key=lambda found: -found.probability)
    dates = ", ".join(label(found.date) for found in sorted(breaks[:_LISTED]))
    more = " and more" if len(breaks) > _LISTED else ""
    return f"{count} regimes in the {name}" + (f", changing at {dates}{more}" if dates else "")
