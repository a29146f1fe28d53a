"""Log evidence from independent runs; for MCMC, by a bridge or by stepping stones."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxregimes.errors import SamplingError
from jaxregimes.inference import particles
from jaxregimes.inference.annealing import WEIGHTED
from jaxregimes.inference.mcmc import first_thin, run_chain
from jaxregimes.inference.modes import weighing
from jaxregimes.inference.modes.guides import guide_count, with_guides
from jaxregimes.inference.posterior import Posterior
from jaxregimes.inference.sequential import group_from_prior
from jaxregimes.inference.sweeps import Chain, initial_step_sizes
from jaxregimes.protocol import Data, Hyper, Sampled, Schedule
from jaxregimes.runtime.compiled import make_seeds
from jaxregimes.runtime.lazy import lazy
from jaxregimes.runtime.lockstep import side_by_side
from jaxregimes.runtime.placement import take
from jaxregimes.runtime.progress import Advance, silent

special = lazy("scipy.special")

GROUPS = 8  # independent runs, of particles or of an estimate
_PRECISE = 0.15  # a bridge's standard error that tempering would hardly improve on
_FEWEST_DRAWS = 400  # for a bridge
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


def better_evidence(
    tempered: Any, bridged: Float[np.ndarray, " runs"]
) -> Float[np.ndarray, " runs"]:
    """The more precise, unless the bridge is clearly higher: tempering has then missed a mode.

    If its proposals hardly overlap the draws, a bridge's runs scatter, and the highest sets their
    mean. So all of them must be higher.
    """
    (own, own_error), (other, error) = pool_evidence(tempered), pool_evidence(bridged)
    missed = other - own > 3 * np.hypot(own_error, error) and bridged.min() > own
    return bridged if missed or error < own_error else tempered


def evidence_runs(
    model: Sampled, posterior: Posterior, data: Data, whole: bool, advance: Advance = silent
) -> Float[np.ndarray, " runs"]:
    """Estimates for `data`, which are the `whole` of what `posterior` was given or only their first
    values. `advance` gets `GROUPS` units."""
    hyper, settings = posterior.hyper, posterior.settings

    def one(run: int) -> float:
        entropy = (settings["seed"], int(data.n), 4, run)
        if settings["method"] == "mcmc":
            return stepping_stone(model, data, hyper, first_thin(settings), entropy, advance)
        given = (data, hyper, posterior.shape[1], entropy, WEIGHTED, advance)
        return group_from_prior(model, *given).population.log_evidence

    with posterior.placed():
        if not model.leaps or not whole or np.prod(posterior.shape) < _FEWEST_DRAWS:
            return np.array(side_by_side(one, range(GROUPS)))
        bridged = _bridge_runs(model, posterior, data)
        if pool_evidence(bridged)[1] < _PRECISE:
            advance(GROUPS)
            return bridged
        return better_evidence(np.array(side_by_side(one, range(GROUPS))), bridged)


def _bridge_runs(model: Sampled, posterior: Posterior, data: Data) -> Float[np.ndarray, " runs"]:
    """Each from a stretch of the draws, with guides from the stretches that are not beside it: a
    draw is far too probable under a guide that it came from."""
    hyper, entropy = posterior.hyper, (posterior.settings["seed"], int(data.n), 10)
    rows = np.arange(np.prod(posterior.shape) // GROUPS * GROUPS).reshape(GROUPS, -1)

    def one(run: int) -> float:
        others = rows[(np.arange(GROUPS) - run + 1) % GROUPS > 2].ravel()
        spaced = others[np.linspace(0, len(others) - 1, guide_count(data)).astype(int)]
        guided = with_guides(model, take(posterior.pooled, spaced), data, hyper)
        own = take(posterior.pooled, rows[run, :: -(-rows.shape[1] // _RUNG_DRAWS)])
        offer_seed, weigh_seed = make_seeds(*entropy, run, count=2)
        proposed = weighing.offer(model, offer_seed, _RUNG_DRAWS, guided, hyper).log_weights
        return weighing.bridge(proposed, weighing.weigh(model, weigh_seed, own, guided, hyper))

    return np.array(side_by_side(one, range(GROUPS)))


def stepping_stone(
    model: Sampled,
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
