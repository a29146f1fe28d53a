"""Whether a run can be trusted, judged on label-free quantities."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxregimes.inference.mixing import agreement, mixing

MAX_R_HAT = 1.05
MAX_STRUCTURE_R_HAT = 1.1
MIN_ESS = 100
TARGET_ESS = 200  # of an adaptive run; stopping at a lucky estimate still leaves it well above that
MAX_EVIDENCE_SE = 1.0
_OVERFLOWED = 0.01
_DIVERGENT = 0.02
_CROWDED = 0.1  # the share of draws within one regime of the limit that earns a warning


@dataclass(frozen=True)
class Diagnostics:
    """The worst R-hat, the smallest effective sample size, and what to do about any problem.

    `stopped` says what ended the run: its "target", its "budget", or a "fixed" length. If the
    chains disagree, `shared` lists what they still agree on, and `stories` what divides them.

    For a volatility mixture all this is of the volatility and the risk figures. The `structure` of
    its states, which is far harder to pin down, has a verdict of its own.
    """

    converged: bool
    r_hat: float
    ess: float
    messages: tuple[str, ...]
    stopped: str = "fixed"
    shared: tuple[str, ...] = ()
    stories: tuple[str, ...] = ()
    structure: "Diagnostics | None" = None


def meets_target(ess: float, r_hat: float, method: str) -> bool:
    """Particles start afresh each time, so they stop as soon as they have converged."""
    return ess >= (TARGET_ESS if method == "mcmc" else MIN_ESS) and r_hat <= MAX_R_HAT


def _independent(draws: Float[np.ndarray, "chain draw"]) -> tuple[float, float]:
    return float(draws.size), 1.0


JUDGES = {"mcmc": mixing, "smc": agreement, "exact": _independent}


def summarise(
    scalars: dict[str, Float[np.ndarray, "chain draw"]], method: str, effective: int | None = None
) -> pd.DataFrame:
    """`effective` is what the draws count as, if they were resampled from weighted ones."""
    judge = JUDGES[method] if effective is None else lambda _: (float(effective), 1.0)
    rows = {
        name: (draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.05, 0.95]), *judge(draws))
        for name, draws in scalars.items()
    }
    columns = ["mean", "sd", "5%", "95%", "ess_bulk", "r_hat"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def diagnose_exact(settings: dict[str, Any]) -> Diagnostics:
    """Only uneven weights can spoil exact draws."""
    draws = settings["chains"] * settings["draws"]
    if (effective := settings.get("effective_draws", draws)) >= min(MIN_ESS, draws / 5):
        return Diagnostics(True, 1.0, float(effective), ())
    advice = (
        f"The run has not converged: the season and the breaks are so hard to tell apart that the "
        f"draws count as only {effective}. Run it for longer, with draws={4 * settings['draws']}, "
        "or leave out a period that the series holds only once or twice."
    )
    return Diagnostics(False, 1.0, float(effective), (advice,))


def diagnose(
    summary: pd.DataFrame, settings: dict[str, Any], evidence_se: float | None
) -> Diagnostics:
    r_hat, ess = float(summary["r_hat"].max()), float(summary["ess_bulk"].min())
    mcmc, problems = settings["method"] == "mcmc", []
    if r_hat > MAX_R_HAT:
        runs, worst = "chains" if mcmc else "particle groups", summary["r_hat"].idxmax()
        problems.append(f"the {runs} disagree on {worst} (R-hat {r_hat:.2f}, above {MAX_R_HAT})")
    if ess < MIN_ESS:
        worst = summary["ess_bulk"].idxmin()
        problems.append(f"{worst} has only {ess:.0f} effective draws (below {MIN_ESS})")
    if not mcmc and evidence_se is not None and evidence_se > MAX_EVIDENCE_SE:
        problems.append(f"the log evidence has a standard error of {evidence_se:.1f}")
    if "unmet_scouts" in settings:
        problems.append(
            "a search found a mode that it never visited, and that could hold real weight"
        )
    if settings.get("updated_from_unconverged"):
        problems.append("it was updated from a fit that had not converged")
    stopped = "fixed"
    if "budget" in settings:
        reached = meets_target(ess, r_hat, settings["method"]) and not problems
        stopped = "target" if reached else "budget"
    if not problems:
        return Diagnostics(True, r_hat, ess, (), stopped)
    if stopped == "budget":
        # A budget alone would choose MCMC, even for a model whose default is SMC.
        options = f"budget={4 * settings['budget']}" + ("" if mcmc else ' and method="smc"')
        remedy = f"Its budget has ended. Run it for longer, with {options}"
    elif mcmc:
        remedy = (
            f"Run it for longer, with draws={max(5 * settings['draws'], 1000)} or a larger thin"
        )
    else:
        # More particles alone do not cross between modes. A budget brings in more leaps.
        remedy = f"Fit again with particles={max(2 * settings['particles'], 2048)} and budget=4"
    advice = (
        f"The run has not converged: {' and '.join(problems)}. {remedy}, or try a model with "
        "fewer parameters."
    )
    return Diagnostics(False, r_hat, ess, (advice,), stopped)


def with_structure(main: Diagnostics, summary: pd.DataFrame) -> Diagnostics:
    """`summary` judges the readings that the main verdict leaves out."""
    r_hat, ess = float(summary["r_hat"].max()), float(summary["ess_bulk"].min())
    if r_hat <= MAX_STRUCTURE_R_HAT:
        return replace(main, structure=Diagnostics(True, r_hat, ess, (), main.stopped))
    advice = (
        "The structure of the states has not converged: the runs disagree on "
        f"{summary['r_hat'].idxmax()} (R-hat {r_hat:.2f}, above {MAX_STRUCTURE_R_HAT}). Without a "
        "longer run, do not rely on their number, their parameters or their part in the volatility."
    )
    if main.converged:
        advice += " The volatility and the risk figures have converged."
    stopped = "budget" if main.stopped == "target" else main.stopped
    structure = Diagnostics(False, r_hat, ess, (advice,), stopped)
    return replace(main, messages=(*main.messages, advice), stopped=stopped, structure=structure)


def crowding(counts: dict[str, np.ndarray], limit: tuple[str, int] | None) -> tuple[str, ...]:
    """A message for each number of regimes or breaks that its cap may be shaping."""
    if limit is None:
        return ()
    option, cap = limit
    what, nearly = option.removeprefix("max_"), max(cap - 1, 2)
    shares = {
        name: float((values >= nearly).mean())
        for name, values in counts.items()
        if name.endswith("_regimes" if what == "regimes" else "total_breaks")
    }
    return tuple(
        f"{name} is {nearly} or more in {share:.0%} of the draws, so the limit of {cap} may bind. "
        f"Refit with {option}={2 * cap}."
        for name, share in shares.items()
        if share > _CROWDED
    )


def overflow(statistics: dict[str, np.ndarray]) -> tuple[str, ...]:
    """A message if the beam sampler ran out of slots in more than the odd sweep."""
    share = 1 - statistics.get("capacity_acceptance", np.ones(1)).mean()
    if share <= _OVERFLOWED:
        return ()
    return (f"The beam sampler ran out of states in {share:.1%} of its sweeps. Raise max_regimes.",)


def divergences(statistics: dict[str, np.ndarray]) -> tuple[str, ...]:
    share = 1 - statistics.get("no_divergence_acceptance", np.ones(1)).mean()
    if share <= _DIVERGENT:
        return ()
    return (
        f"NUTS diverged in {share:.0%} of its steps, so it may be missing part of the posterior. "
        "Standardise the data, tighten the priors, or write hierarchies in non-centred form.",
    )
