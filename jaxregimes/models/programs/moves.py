"""The invariant moves of a program's state. `fit` makes all of them, and `rg.blocks` some."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int8, PRNGKeyArray

from jaxregimes.kernels.jumps import split_merge
from jaxregimes.kernels.jumps.split_merge import Emission, Regimes
from jaxregimes.kernels.numerics.small import choose, membership
from jaxregimes.models.core import blocks
from jaxregimes.models.core.chains import Law
from jaxregimes.models.core.paths import Paths
from jaxregimes.models.programs import continuous
from jaxregimes.models.programs.continuous import Free, Scales
from jaxregimes.models.programs.emissions import bare
from jaxregimes.models.programs.observations import Observation
from jaxregimes.models.programs.outline import Outline
from jaxregimes.protocol import Data, Rates, Scalar, tempered

_SPLITS, _BIRTHS = 4, 2  # attempts a sweep, each in either direction


class ProgramState(NamedTuple):
    free: Free
    paths: Int8[Array, "chains capacity"]
    laws: tuple[Law, ...]

    def with_chain(self, chain: int, law: Law, path: Array) -> "ProgramState":
        laws = (*self.laws[:chain], law, *self.laws[chain + 1 :])
        return ProgramState(self.free, self.paths.at[chain].set(path.astype(jnp.int8)), laws)


class Target(NamedTuple):
    """A program's posterior given `data`, at their temperature."""

    outline: Outline
    program: Callable[[], Any]
    data: Data
    scales: Scales

    def observation(self, free: Free) -> Observation:
        return self.outline.series(self.outline.run(self.program, free)[0])["fn"].observation

    def log_density(self, paths: Paths, free: Free) -> Scalar:
        """Of the continuous sites and the series, given the paths."""
        trace, log_prior = self.outline.run(self.program, free)
        fit = self.outline.series(trace)["fn"].observation.log_densities(paths, self.data)
        return log_prior + tempered(fit, self.data.powers).sum()

    def mass(self, paths: Paths) -> Free:
        """The diagonal of NUTS's mass matrix."""
        holders, data = self.outline.holders(), self.data
        held = jax.vmap(membership, (0, None, None))(paths, data.observed, holders.shape[2])
        dates = (holders * (held * data.powers[None, None]).sum(axis=2)[None]).sum(axis=(1, 2))
        dates = jnp.where(holders.any(axis=(1, 2)), dates, data.powers.sum())
        return self.scales.prior_precision + dates * self.scales.information


def move_sites(
    key: PRNGKeyArray, state: ProgramState, target: Target, names: Sequence[str], step_size: Scalar
) -> tuple[ProgramState, Rates]:
    """These continuous sites given the rest: NUTS, then jumps between any spike and slab."""
    if not names:
        return state, {}
    outline, log_density = target.outline, functools.partial(target.log_density, state.paths)
    places = np.r_[tuple(outline.places[name] for name in names)]
    spiked = [name for name in outline.spiked if name in names]
    nuts_key, *keys = jax.random.split(key, 1 + len(spiked))

    def with_values(values: Array) -> Free:
        return values if len(places) == outline.size else state.free.at[places].set(values)

    values, rates = continuous.nuts_move(
        nuts_key,
        state.free[places],
        lambda values: log_density(with_values(values)),
        target.mass(state.paths)[places],
        step_size,
    )
    free = with_values(values)
    for own_key, name in zip(keys, spiked, strict=True):
        law = outline.run(target.program, free)[0][name]["fn"]
        place = outline.places[name]
        free = continuous.jump(own_key, free, place, bare(law), law.shape(), log_density)
    return state._replace(free=free), rates


def move_chain(key: PRNGKeyArray, state: ProgramState, target: Target, chain: int) -> ProgramState:
    """One chain's law given its path, and then its path given all the rest."""
    own, emission = target.outline.chains[chain], target.observation(state.free).emission
    laws, paths = blocks.move_chain(
        key, emission, state.laws, state.paths, chain, (own.law, own.hyper), target.data
    )
    return ProgramState(state.free, paths, laws)


def jump(
    key: PRNGKeyArray, state: ProgramState, target: Target, chain: int
) -> tuple[ProgramState, Rates]:
    """Split, merge, add and remove one chain's regimes. Its transition matrix may be integrated
    out, so `move_chain` must follow."""
    outline, data = target.outline, target.data
    own, places = outline.chains[chain], outline.regime_places(chain)
    sized = own.law.sized

    def free_with(rows: Array) -> Free:
        return state.free.at[places].set(rows)

    def paths_with(path: Array) -> Paths:
        return state.paths.at[chain].set(path)

    def log_density(regimes: Regimes) -> Scalar:
        return target.log_density(paths_with(regimes.path), free_with(regimes.rows))

    def log_densities(rows: Array, path: Array) -> Float[Array, " dates"]:
        logs = target.observation(free_with(rows)).log_densities(paths_with(path), data)
        return tempered(logs, data.powers)

    def draw_row(key: PRNGKeyArray, rows: Array, regime: Array) -> Array:
        free = outline.redraw_regime(target.program, key, free_with(rows), chain, regime)
        return free[places][regime]

    emission = Emission(
        log_densities,
        draw_row,
        lambda rows: outline.log_regime_priors(target.program, free_with(rows), chain),
        (target.scales.prior_precision + target.scales.information)[places].mean(axis=0) ** -0.5,
    )

    def attempt(carry: tuple, turn: tuple) -> tuple[tuple, Array]:
        (now, law, log_now), (key, splits) = carry, turn
        move_key, law_key, accept_key = jax.random.split(key, 3)

        def split() -> tuple[Regimes, Scalar]:
            return split_merge.split_or_merge(move_key, now, emission, data.observed, sized)

        def birth() -> tuple[Regimes, Scalar]:
            return split_merge.birth_or_death(move_key, now, data.observed)

        def weigh(given: Law, near: Law, path: Array, draw: bool) -> tuple[Law, Scalar]:
            return own.law.propose_law(
                law_key, given, near, path, data.n, own.hyper, jnp.array(draw)
            )

        new, log_factor = lax.cond(splits, split, birth) if sized else split()
        new_law, onward = weigh(law._replace(size=new.size) if sized else law, law, new.path, True)
        back, log_new = weigh(law, new_law, now.path, False)[1], log_density(new)
        log_ratio = log_new - log_now + onward - back + log_factor
        accept = jnp.log(jax.random.uniform(accept_key)) < log_ratio
        return choose(accept, (new, new_law, log_new), carry), accept

    law, splits = state.laws[chain], np.arange(_SPLITS + sized * _BIRTHS) < _SPLITS
    now = Regimes(
        state.free[places], state.paths[chain], law.size if sized else jnp.int32(own.states)
    )
    turns = (jax.random.split(key, len(splits)), splits)
    (now, law, _), accepted = lax.scan(attempt, (now, law, log_density(now)), turns)
    moved = state._replace(free=free_with(now.rows)).with_chain(chain, law, now.path)
    return moved, {f"{own.name}_split": accepted[splits].mean(dtype=float)}
