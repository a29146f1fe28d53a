"""Non-reversible parallel tempering (Syed, Bouchard-Cote, Deligiannidis and Doucet 2022).

Each chain becomes a ladder of states from the prior to the posterior. Even and odd pairs of rungs
take turns to swap, so that a state travels along the ladder instead of diffusing. The warm-up
spaces the rungs to refuse swaps equally often. Ladders never meet, so R-hat keeps its meaning.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxregimes.inference import mcmc
from jaxregimes.inference.particles import height
from jaxregimes.inference.posterior import Posterior
from jaxregimes.inference.sweeps import Chain, adapt, warmup_gain, zero_rates
from jaxregimes.protocol import Data, Hyper, Rates, Sampled, State
from jaxregimes.runtime.compiled import Seed, as_key, compiled, make_seeds
from jaxregimes.runtime.lanes import over_lanes
from jaxregimes.runtime.lockstep import side_by_side
from jaxregimes.runtime.placement import stack, stop_if_abandoned, take
from jaxregimes.runtime.progress import Advance, silent

RUNGS = 16  # that are swept; one more holds fresh draws at temperature zero
_SPACINGS = 3  # each after twice as many draws as the last
_LEAST_TRIPS = 10  # from the prior to the posterior, in every ladder, for its evidence to count


class Ladder(NamedTuple):
    chains: Chain  # stacked over the rungs, from temperature zero up
    temperatures: Float[Array, " 1+rungs"]
    fresh: Int[Array, " 1+rungs"]  # whether a state has seen the prior since it was at the top


class Tally(NamedTuple):
    """Sums over rounds."""

    refusals: Float[Array, " rungs"]  # the chance that each pair would refuse a swap
    log_ratios: Float[Array, " rungs"]  # the log of the sum of each pair's importance weights
    trips: Float[Array, ""]
    rates: Rates  # of the top rung


def temper(
    model: Sampled, job: mcmc.Job, posterior: Posterior, thin: int, advance: Advance = silent
) -> Posterior:
    """A new run from the chains' ends, with `thin` sweeps a draw over all of a ladder's rungs."""
    (chains, draws), rounds = posterior.shape, max(1, thin // RUNGS)
    warmup = max(posterior.settings["warmup"], 2**_SPACINGS)
    spacings = {warmup >> halvings for halvings in range(_SPACINGS)}

    def climb(number: int) -> tuple[Rates, State, Tally]:
        seed = make_seeds(job.seed, int(job.data.n), 8, number, thin, count=1)[0]
        copies = stack([mcmc.last_of(posterior, number)] * (RUNGS + 1))
        ladder = Ladder(copies, np.linspace(0, 1, RUNGS + 1) ** 4, np.zeros(RUNGS + 1, np.int32))  # type: ignore[arg-type]
        tallies, states = [], []
        for draw in range(warmup + draws):
            stop_if_abandoned()
            ladder, tally = _rounds(
                model, seed, ladder, job.data, job.hyper, draw * rounds, rounds, draw < warmup
            )
            tallies.append(tally)
            if draw >= warmup:
                states.append(jax.tree.map(np.copy, take(ladder.chains.state, -1)))
            elif draw + 1 in spacings:
                refusals = stack(tallies).refusals.mean(axis=0) / rounds
                ladder = ladder._replace(temperatures=respace(ladder.temperatures, refusals))
                tallies = []
            advance(1)
        return take(ladder.chains.step_sizes, -1), stack(states), stack(tallies)

    advance(-chains * (warmup + draws))
    sizes, states, tallies = stack(side_by_side(climb, range(chains)))
    rates = tallies.rates | {"swap": rounds - tallies.refusals.mean(axis=2)}
    statistics = {f"{move}_acceptance": total / rounds for move, total in rates.items()}
    evidence = (np.logaddexp.reduce(tallies.log_ratios, axis=1) - np.log(draws * rounds)).sum(
        axis=1
    )
    travelled = chains > 1 and tallies.trips.sum(axis=1).min() >= _LEAST_TRIPS
    return replace(
        posterior,
        states=states,
        step_sizes=sizes,
        statistics=statistics | {"round_trips": tallies.trips},
        settings=posterior.settings | {"thin": thin},
        log_evidence=evidence if travelled and np.isfinite(evidence).all() else None,
    )


def respace(temperatures: np.ndarray, refusals: np.ndarray) -> np.ndarray:
    """Equal shares of the barrier, which is the running sum of the refusals.
    It is interpolated in a root of the temperature, since most of it lies near zero."""
    barrier = np.append(0, np.cumsum(refusals + 1e-3))
    return np.interp(np.linspace(0, barrier[-1], len(barrier)), barrier, temperatures**0.25) ** 4


def log_swap_ratios(
    temperatures: Float[Array, " 1+rungs"], heights: Float[Array, " 1+rungs"]
) -> Float[Array, " rungs"]:
    return jnp.nan_to_num(
        -jnp.diff(temperatures) * jnp.diff(heights), nan=-jnp.inf, neginf=-jnp.inf
    )


@compiled
def _rounds(
    model: Sampled,
    seed: Seed,
    ladder: Ladder,
    data: Data,
    hyper: Hyper,
    first: Array,
    count: Array,
    adapting: Array,
) -> tuple[Ladder, Tally]:
    """Each round sweeps every rung, and then offers half of the pairs a swap."""
    sweep, rungs = jax.jit(model.sweep), jnp.arange(RUNGS + 1)

    def one_round(number: Array, carry: tuple[Ladder, Tally]) -> tuple[Ladder, Tally]:
        ((states, sizes), temperatures, fresh), tally = carry
        prior_key, swap_key, *keys = jax.random.split(
            jax.random.fold_in(as_key(seed), number), RUNGS + 2
        )
        gain = warmup_gain(number, adapting)

        def move(key: Array, state: State, sizes: Rates, temperature: Array) -> tuple:
            state, rates = sweep(key, state, data._replace(temperature=temperature), hyper, sizes)
            return Chain(state, adapt(model, sizes, rates, gain)), rates

        warm = take((states, sizes, temperatures), slice(1, None))
        swept, rates = over_lanes(move, jnp.stack(keys), *warm, dates=data.capacity)
        cold = data._replace(temperature=temperatures[0])
        lowest = Chain(model.draw_prior(prior_key, cold, hyper), take(sizes, 0))
        states, sizes = jax.tree.map(
            lambda one, rest: jnp.concatenate([one[None].astype(rest.dtype), rest]), lowest, swept
        )

        heights = over_lanes(
            lambda state: height(model, state, data, hyper), states, dates=data.capacity
        )
        log_ratios = log_swap_ratios(temperatures, heights)
        swaps = jnp.log(jax.random.uniform(swap_key, (RUNGS,))) < log_ratios
        swaps &= rungs[:-1] % 2 == number % 2
        sources = rungs + jnp.append(swaps, False) - jnp.append(False, swaps)
        fresh = jnp.where(rungs == 0, 1, fresh)[sources]
        tally = Tally(
            tally.refusals - jnp.expm1(jnp.minimum(log_ratios, 0)),
            jnp.logaddexp(tally.log_ratios, jnp.diff(temperatures) * heights[:-1]),
            tally.trips + fresh[-1],
            jax.tree.map(lambda total, rate: total + rate[-1], tally.rates, rates),
        )
        fresh = jnp.where(rungs == RUNGS, 0, fresh)
        return Ladder(Chain(take(states, sources), sizes), temperatures, fresh), tally

    state, sizes = take(ladder.chains, 0)
    no_rates = zero_rates(sweep, as_key(seed), state, data, hyper, sizes)
    nothing = Tally(jnp.zeros(RUNGS), jnp.full(RUNGS, -jnp.inf), jnp.zeros(()), no_rates)
    return lax.fori_loop(first, first + count, one_round, (ladder, nothing))
