"""Whether a run can be trusted, judged on label-free quantities."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy import special, stats

from jaxregimes.results.draws import GroupDraws

MAX_R_HAT = 1.05
MIN_ESS = 100
_CROWDED = 0.1  # the share of draws within one regime of the limit that earns a warning


@dataclass(frozen=True)
class Diagnostics:
    """The worst R-hat, the smallest effective sample size, and what to do about any problem."""

    converged: bool
    r_hat: float
    ess: float
    messages: tuple[str, ...]


def summarise(scalars: dict[str, Float[np.ndarray, "chain draw"]]) -> pd.DataFrame:
    rows = {
        name: (draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.05, 0.95]), *mixing(draws))
        for name, draws in scalars.items()
    }
    columns = ["mean", "sd", "5%", "95%", "ess_bulk", "r_hat"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def mixing(draws: Float[np.ndarray, "chain draw"]) -> tuple[float, float]:
    """Bulk ESS and rank-normalised split R-hat (Vehtari et al. 2021), without ArviZ's import time.

    A quantity that never moves in any chain, such as a sure number of regimes, passes.
    """
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    if np.ptp(split) == 0:
        return float(draws.size), 1.0
    if not np.ptp(split, axis=1).any():
        return float(len(draws)), np.inf
    bulk, folded = _normal_scores(split), _normal_scores(np.abs(split - np.median(split)))
    r_hat = max(float(gelman_rubin(z)) for z in (bulk, folded) if np.ptp(z, axis=1).any())
    ess, most = float(effective_sample_size(bulk)), split.size * np.log10(split.size)
    return (ess if 0 < ess < most else most), r_hat


def diagnose_chains(summary: pd.DataFrame, draws: int) -> Diagnostics:
    r_hat, ess = float(summary["r_hat"].max()), float(summary["ess_bulk"].min())
    problems = []
    if r_hat > MAX_R_HAT:
        worst = summary["r_hat"].idxmax()
        problems.append(f"the chains disagree on {worst} (R-hat {r_hat:.2f}, above {MAX_R_HAT})")
    if ess < MIN_ESS:
        worst = summary["ess_bulk"].idxmin()
        problems.append(f"{worst} has only {ess:.0f} effective draws (below {MIN_ESS})")
    if not problems:
        return Diagnostics(True, r_hat, ess, ())
    advice = (
        f"The run has not converged: {' and '.join(problems)}. Run it for longer, with "
        f"draws={max(5 * draws, 1000)} or a larger thin, or try a model with fewer parameters."
    )
    return Diagnostics(False, r_hat, ess, (advice,))


def crowding(groups: dict[str, GroupDraws], limit: int | None) -> tuple[str, ...]:
    """A message for each chain whose truncation may be shaping the answer."""
    if limit is None:
        return ()
    nearly = max(limit - 1, 2)
    shares = {name: float((group.counts >= nearly).mean()) for name, group in groups.items()}
    return tuple(
        f"The {name} chain uses {nearly} or more of its {limit} regimes in {share:.0%} of the "
        f"draws, so the limit may bind. Refit with max_regimes={2 * limit}."
        for name, share in shares.items()
        if share > _CROWDED
    )


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    ranks = stats.rankdata(draws).reshape(draws.shape)
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))
