"""Log evidence from independent runs, and the stepping-stone estimator for MCMC."""

import numpy as np
from jaxtyping import Float

from jaxregimes.errors import SamplingError
from jaxregimes.inference import particles, smc
from jaxregimes.inference.mcmc import first_thin, run_chain
from jaxregimes.inference.posterior import Posterior
from jaxregimes.inference.swarm import start_swarm
from jaxregimes.inference.sweeps import Chain, initial_step_sizes
from jaxregimes.protocol import Data, Hyper, Model, Schedule
from jaxregimes.runtime.compiled import make_seeds
from jaxregimes.runtime.lazy import lazy
from jaxregimes.runtime.lockstep import side_by_side
from jaxregimes.runtime.placement import take
from jaxregimes.runtime.progress import Advance, silent

special = lazy("scipy.special")

_RUNG_DRAWS = 256
_RUNG_ESS = 0.75
_MAX_RUNGS = 2000


def pool_evidence(runs: Float[np.ndarray, " runs"]) -> tuple[float, float]:
    """The log of the mean evidence over independent runs, and its standard error.

    The error comes from the logs. It agrees with the delta method when the runs are close, and
    unlike that it keeps growing when they are not.
    """
    mean = special.logsumexp(runs) - np.log(len(runs))
    return float(mean), float(runs.std(ddof=1) / np.sqrt(len(runs)))


def evidence_runs(
    model: Model, posterior: Posterior, data: Data, advance: Advance = silent
) -> Float[np.ndarray, " runs"]:
    """Estimates for `data` by the engine behind `posterior`. `advance` gets `smc.GROUPS` units."""
    hyper, settings = posterior.hyper, posterior.settings

    def one(run: int) -> float:
        entropy = (settings["seed"], int(data.n), 4, run)
        if settings["method"] == "mcmc":
            return stepping_stone(model, data, hyper, first_thin(settings), entropy, advance)
        return start_swarm(model, data, hyper, posterior.shape[1], entropy, advance).log_evidence

    with posterior.placed():
        return np.array(side_by_side(one, range(smc.GROUPS)))


def stepping_stone(
    model: Model,
    data: Data,
    hyper: Hyper,
    thin: int,
    entropy: tuple[int, ...],
    advance: Advance = silent,
) -> float:
    """One chain's climb from the prior, each rung placed by the effective size of the last one's
    draws (Xie et al. 2011; Bauwens, Carpantier and Dufays 2015, section 4)."""
    data = data.at(0)
    draws = particles.draw_start(model, make_seeds(*entropy, 0, count=_RUNG_DRAWS), data, hyper)
    schedule = Schedule(_RUNG_DRAWS // 8, _RUNG_DRAWS, max(1, thin // 2))
    step_sizes, total = initial_step_sizes(model), 0.0
    for rung in range(1, _MAX_RUNGS):
        before = float(data.temperature)
        heights = particles.tempered_heights(model, draws, data, hyper)
        rise = float(particles.next_rise(None, heights, 1 - before, _RUNG_ESS))
        if not rise > 0:
            break
        total += special.logsumexp(rise * heights) - np.log(_RUNG_DRAWS)
        advance((before + rise) ** 0.25 - before**0.25)
        if rise >= 1 - before:
            return total
        data = data.at(before + rise)
        choice_seed, chain_seed = make_seeds(*entropy, rung, count=2)
        first = np.random.default_rng(choice_seed).choice(
            _RUNG_DRAWS, p=special.softmax(rise * heights)
        )
        chain = Chain(take(draws, first), step_sizes)
        (_, step_sizes), draws, _ = run_chain(model, chain_seed, chain, data, hyper, schedule)
    raise SamplingError('The chain could not get from the prior to the data. Try prior="auto".')
