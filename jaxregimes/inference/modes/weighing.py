"""The evidence from the independence proposal, which sees every mode that has a guide."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxregimes.inference import particles
from jaxregimes.protocol import Data, Hyper, Sampled, State
from jaxregimes.runtime.compiled import Seed, as_key, compiled, make_seeds
from jaxregimes.runtime.lanes import over_lanes
from jaxregimes.runtime.lazy import lazy
from jaxregimes.runtime.lockstep import in_batches
from jaxregimes.runtime.placement import take

optimize = lazy("scipy.optimize")
special = lazy("scipy.special")

_BATCH = 256
_PROPOSALS = 8  # for each posterior draw, which costs about as much more
_NEVER = -1e30
_WIDEST = 1e4  # a log weight beyond this from the draws' median is as good as infinite


class Offer(NamedTuple):
    """Importance sampling from the proposal."""

    states: State  # resampled
    log_weights: Float[np.ndarray, " proposals"]

    @property
    def log_evidence(self) -> float:
        return float(special.logsumexp(self.log_weights) - np.log(len(self.log_weights)))


def offer(model: Sampled, seed: Seed, count: int, data: Data, hyper: Hyper) -> Offer:
    """`count` states, from several times as many draws from the proposal of `data.guides`."""

    def batch(seeds: Seed) -> tuple[State, np.ndarray]:
        prior = particles.draw_start(model, seeds[:, 0], data._replace(guides=None), hyper)
        return _weigh(model, seeds[:, 1], prior, data, hyper, np.True_)

    seeds = make_seeds(*seed, count=2 * max(_PROPOSALS * count, _BATCH)).reshape(-1, 2, 2)
    states, logs = in_batches(batch, seeds, _BATCH)
    chosen = np.random.default_rng(seed).choice(len(logs), count, p=special.softmax(logs))
    return Offer(take(states, chosen), logs)


def effective_share(offers: list[Offer]) -> float:
    """Of all their proposals."""
    return particles.effective_share(np.concatenate([one.log_weights for one in offers]))


def weigh(
    model: Sampled, seed: Seed, states: State, data: Data, hyper: Hyper
) -> Float[np.ndarray, " count"]:
    """The log importance weights that these states would have had as proposals."""
    seeds = make_seeds(*seed, count=len(jax.tree.leaves(states)[0]))
    return in_batches(
        lambda rows: _weigh(model, *rows, data, hyper, np.False_)[1], (seeds, states), _BATCH
    )


def bridge(proposed: Float[np.ndarray, " proposals"], drawn: Float[np.ndarray, " draws"]) -> float:
    """Meng and Wong's (1996) log evidence, from the log weights of proposals and of posterior
    draws. Unlike the proposals' mean weight, it allows for what the proposal does not reach."""
    shift, middle = np.log(len(proposed) / len(drawn)), np.median(drawn.clip(max=proposed.max()))

    def imbalance(log: float) -> float:
        onward = special.logsumexp(special.log_expit(proposed - log - shift))
        return onward - special.logsumexp(special.log_expit(log + shift - drawn))

    proposed, drawn = (logs.clip(middle - _WIDEST, middle + _WIDEST) for logs in (proposed, drawn))
    return optimize.brentq(imbalance, middle - 2 * _WIDEST, middle + 2 * _WIDEST)


@compiled
def _weigh(
    model: Sampled, seeds: Seed, states: State, data: Data, hyper: Hyper, draw: Array
) -> tuple[State, Array]:
    states, logs = over_lanes(
        lambda seed, state: model.propose(as_key(seed), state, data, hyper, draw),
        seeds,
        states,
        dates=data.capacity,
    )
    return states, jnp.where(jnp.isnan(logs), jnp.where(draw, _NEVER, -_NEVER), logs).clip(
        _NEVER, -_NEVER
    )
