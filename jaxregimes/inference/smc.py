"""Particle fits and updates.

Particles run in groups that never interact, so the spread between groups gives honest standard
errors (Durham and Geweke 2012), and the groups share out the cores, or fill a device together.
"""

import jax
import numpy as np

from jaxregimes.inference.beliefs import filter_for
from jaxregimes.inference.gaps import GapState
from jaxregimes.inference.guides import Examples, choose_examples, with_guides
from jaxregimes.inference.posterior import Posterior, state_template
from jaxregimes.inference.run_length import Judge
from jaxregimes.inference.swarm import AT_THE_END, Swarm, start_swarm, widen
from jaxregimes.protocol import Data, Hyper, Model, Rates, State
from jaxregimes.runtime.lockstep import side_by_side
from jaxregimes.runtime.placement import stack, take
from jaxregimes.runtime.progress import Advance, silent

GROUPS = 8
BUDGET = 4  # by default, how many times its first work a last run may take
_FEW_DATES = 30  # an update of no more is not worth beginning a filter for
_RUN_SETTINGS = (
    "warmup",
    "draws",
    "thin",
    "budget",
    "lengthened",
    "first_thin",
    "first_particles",
    "moves",
)


def run_smc(
    model: Model,
    data: Data,
    hyper: Hyper,
    seed: int,
    groups: int,
    count: int,
    advance: Advance = silent,
    thoroughness: int = 1,
) -> Posterior:
    """About `count` particles in all. `advance` gets one unit per group."""
    size = group_size(count, groups)

    def one(group: int) -> Swarm:
        entropy = (seed, int(data.n), 2, group)
        swarm = start_swarm(model, data, hyper, size, entropy, advance, thoroughness)
        swarm.rejuvenate(AT_THE_END)
        return swarm

    return _gather(side_by_side(one, range(groups)), {"seed": seed}, 0.0)


def enlarge(
    model: Model, posterior: Posterior, data: Data, budget: int, judge: Judge, advance: Advance
) -> Posterior:
    """Start again, with twice the work each time, until the groups agree or the budget ends.

    The sweeps double first and then the particles, in turn. For a model that leaps, the first
    doubling goes to leaps instead, guided by the particles that there have been.
    """
    groups, count, seed = (posterior.settings[name] for name in ("chains", "particles", "seed"))
    factor, examples = 1, None
    first = {"budget": budget, "first_particles": count}
    while 2 * factor <= budget and (shortfall := judge(model, posterior, data)):
        factor, guided = 2 * factor, data
        doublings = factor.bit_length() - 1
        if model.leaps:
            drawn = Examples(posterior.pooled, shortfall.kinds)
            examples = choose_examples(drawn, examples, data.capacity)
            guided = with_guides(model, examples.states, data, posterior.hyper)
            doublings = doublings - 1
        advance(-groups)
        larger, thoroughness = count << doublings // 2, 1 << (doublings + 1) // 2
        posterior = run_smc(
            model, guided, posterior.hyper, seed, groups, larger, advance, thoroughness
        )
    posterior.settings.update(first, lengthened=factor)
    return posterior


def update_posterior(
    model: Model, posterior: Posterior, seen: int, data: Data, seed: int, advance: Advance = silent
) -> Posterior:
    """Carry draws given the first `seen` observations of `data` forward to all of it.

    MCMC draws serve as particles too. `advance` gets one unit in all.
    """
    grouped, step_sizes = _as_groups(model, posterior, data)
    groups = len(jax.tree.leaves(grouped)[0])
    earlier = data.first(seen)
    own = filter_for(model, int(data.n)) if data.n - seen > _FEW_DATES else None

    def one(group: int) -> Swarm:
        entropy = (seed, int(data.n), 3, group)
        states, sizes = take((grouped, step_sizes), group)
        swarm = Swarm(model, posterior.hyper, earlier, states, sizes, entropy, filter=own)
        for n in range(seen + 1, int(data.n) + 1):
            swarm.absorb(data.first(n))
            advance(1 / groups / (int(data.n) - seen + 1))
        swarm.rejuvenate(AT_THE_END)
        advance(1 / groups / (int(data.n) - seen + 1))
        return swarm

    known = posterior.log_evidence
    usable = known if known is not None and len(known) == groups else None
    return _gather(side_by_side(one, range(groups)), posterior.settings | {"seed": seed}, usable)


def group_size(count: int, groups: int) -> int:
    """Even, because each half of a group guides the other's population moves."""
    return 2 * -(-count // (2 * groups))


def _as_groups(model: Model, posterior: Posterior, data: Data) -> tuple[State, Rates]:
    """The draws, widened to the data's capacity. MCMC chains are cut up to give enough groups."""
    chains, draws = posterior.shape
    pieces = 1 if posterior.settings["method"] == "smc" else min(-(-GROUPS // chains), draws // 2)
    size = draws // (2 * pieces) * 2

    def regroup(leaf: np.ndarray) -> np.ndarray:
        return leaf[:, draws - pieces * size :].reshape(chains * pieces, size, *leaf.shape[2:])

    states = jax.tree.map(regroup, posterior.states)
    template = state_template(model, data, posterior.hyper)
    if isinstance(template, GapState) and not isinstance(states, GapState):  # the first gap is new
        states = GapState(states, np.zeros((chains * pieces, size, 0)))  # type: ignore[arg-type]
    states = widen(states, template)
    return states, jax.tree.map(lambda sizes: np.repeat(sizes, pieces), posterior.step_sizes)


def _gather(swarms: list[Swarm], settings: dict, earlier: np.ndarray | float | None) -> Posterior:
    states, step_sizes, rates = stack([(s.states, s.step_sizes, s.rates) for s in swarms])
    groups, size = len(swarms), swarms[0].size
    statistics = {f"{move}_acceptance": rate for move, rate in rates.items()}
    statistics["sweeps"] = np.array([swarm.sweeps for swarm in swarms])
    kept = {key: value for key, value in settings.items() if key not in _RUN_SETTINGS}
    return Posterior(
        states,
        swarms[0].hyper,
        step_sizes,
        {name: np.repeat(values[:, None], size, 1) for name, values in statistics.items()},
        kept | {"method": "smc", "chains": groups, "particles": groups * size},
        None if earlier is None else earlier + np.array([swarm.log_evidence for swarm in swarms]),
        swarms[0].data.capacity,
    )
