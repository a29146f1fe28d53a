"""Particle fits and updates.

Particles run in groups that never interact, so the spread between groups gives honest standard
errors (Durham and Geweke 2012), and the groups share out the cores.
"""

import jax
import numpy as np

from jaxregimes.inference.gaps import GapState
from jaxregimes.inference.posterior import Posterior, state_template
from jaxregimes.inference.swarm import AT_THE_END, Swarm, start_swarm, widen
from jaxregimes.protocol import Data, Hyper, Model, Rates, State
from jaxregimes.runtime.placement import on_all_cores, stack, take
from jaxregimes.runtime.progress import Advance, silent

GROUPS = 8
_MCMC_SETTINGS = ("warmup", "draws", "thin", "budget", "lengthened")


def run_smc(
    model: Model,
    data: Data,
    hyper: Hyper,
    seed: int,
    groups: int,
    count: int,
    advance: Advance = silent,
) -> Posterior:
    """About `count` particles in all. `advance` gets one unit per group."""
    size = group_size(count, groups)

    def one(group: int) -> Swarm:
        swarm = start_swarm(model, data, hyper, size, (seed, int(data.n), 2, group), advance)
        swarm.rejuvenate(AT_THE_END)
        return swarm

    return _gather(on_all_cores(one, range(groups)), {"seed": seed}, 0.0)


def update_posterior(
    model: Model, posterior: Posterior, seen: int, data: Data, seed: int, advance: Advance = silent
) -> Posterior:
    """Carry draws given the first `seen` observations of `data` forward to all of it.

    MCMC draws serve as particles too. `advance` gets one unit in all.
    """
    grouped, step_sizes = _as_groups(model, posterior, data)
    groups = len(jax.tree.leaves(grouped)[0])
    earlier = data.first(seen)

    def one(group: int) -> Swarm:
        entropy = (seed, int(data.n), 3, group)
        swarm = Swarm(
            model, posterior.hyper, earlier, take(grouped, group), take(step_sizes, group), entropy
        )
        for n in range(seen + 1, int(data.n) + 1):
            swarm.absorb(data.first(n))
            advance(1 / groups / (int(data.n) - seen + 1))
        swarm.rejuvenate(AT_THE_END)
        advance(1 / groups / (int(data.n) - seen + 1))
        return swarm

    known = posterior.log_evidence
    usable = known if known is not None and len(known) == groups else None
    return _gather(on_all_cores(one, range(groups)), posterior.settings | {"seed": seed}, usable)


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

    states, template = (
        jax.tree.map(regroup, posterior.states),
        state_template(model, data, posterior.hyper),
    )
    if isinstance(template, GapState) and not isinstance(states, GapState):  # the first gap is new
        states = GapState(states, np.zeros((chains * pieces, size, 0)))  # type: ignore[arg-type]
    states = widen(states, template)
    return states, jax.tree.map(lambda sizes: np.repeat(sizes, pieces), posterior.step_sizes)


def _gather(swarms: list[Swarm], settings: dict, earlier: np.ndarray | float | None) -> Posterior:
    states, step_sizes, rates = stack([(s.states, s.step_sizes, s.rates) for s in swarms])
    groups, size = len(swarms), swarms[0].size
    statistics = {f"{move}_acceptance": rate for move, rate in rates.items()}
    statistics["sweeps"] = np.array([swarm.sweeps for swarm in swarms])
    kept = {key: value for key, value in settings.items() if key not in _MCMC_SETTINGS}
    return Posterior(
        states,
        swarms[0].hyper,
        step_sizes,
        {name: np.repeat(values[:, None], size, 1) for name, values in statistics.items()},
        kept | {"method": "smc", "chains": groups, "particles": groups * size},
        None if earlier is None else earlier + np.array([swarm.log_evidence for swarm in swarms]),
        swarms[0].data.capacity,
    )
