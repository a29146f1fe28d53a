"""One group of particles under the Time-and-Tempered sampler (Dufays and Rombouts 2015).

Where the paper starts again from the prior when an observation collapses the weights, we temper in
that observation alone.
"""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jaxregimes.errors import SamplingError
from jaxregimes.inference import particles
from jaxregimes.inference.mixing import ranks
from jaxregimes.inference.posterior import state_template
from jaxregimes.inference.sweeps import initial_step_sizes
from jaxregimes.protocol import Data, Hyper, Model, Rates, State
from jaxregimes.runtime.compiled import Seed, make_seeds
from jaxregimes.runtime.lazy import lazy
from jaxregimes.runtime.placement import stop_if_abandoned, take
from jaxregimes.runtime.progress import Advance, silent

special = lazy("scipy.special")

_TEMPERING_ESS = 0.6  # each share below is of the group's size
_RESAMPLING_ESS = 0.6
_COLLAPSED_ESS = 0.25
_HOPELESS_ESS = 0.05
_GROWTH = 1.01
_LONG_SAMPLE = 600  # beyond this many observations, updates get fewer sweeps in proportion
_SAVED = ("states", "step_sizes", "log_weights", "log_evidence", "_calls", "_swept_at", "_copied")
_MAX_STAGES = 2000
_SWEEPS_PER_CHECK = 2


@dataclasses.dataclass(frozen=True)
class Effort:
    """Move until no monitored quantity correlates more than this with its start, or give up."""

    correlation: float
    max_sweeps: int


ON_THE_WAY, AT_THE_END = Effort(0.4, 16), Effort(0.15, 40)


class Swarm:
    """One group of weighted particles, and the log evidence it has gathered. It makes
    `thoroughness` times the sweeps that seem to be needed."""

    def __init__(
        self,
        model: Model,
        hyper: Hyper,
        data: Data,
        states: State,
        step_sizes: Rates,
        entropy: Sequence[int],
        thoroughness: int = 1,
    ) -> None:
        # Only sweeps need the guides, and they are large.
        self.model, self.hyper, self.data = model, hyper, data._replace(guides=None)
        self._guides, self._thoroughness = data.guides, thoroughness
        self.states, self.step_sizes = states, step_sizes
        self.size = len(jax.tree.leaves(states)[0])
        self.log_weights = np.zeros(self.size)  # kept at a mean weight of one
        self.log_evidence = 0.0
        self.rates: Rates = {}
        self.sweeps = 0
        self._entropy, self._calls = tuple(entropy), 0
        self._swept_at, self._copied = 0, False

    def temper(self, advance: Advance = silent) -> None:
        """Raise the unsettled observations' temperature to one, starting from equal weights."""
        for _ in range(_MAX_STAGES):
            before = float(self.data.temperature)
            heights = particles.tempered_heights(self.model, self.states, self.data, self.hyper)
            rise = float(particles.next_rise(None, heights, 1 - before, _TEMPERING_ESS))
            if not rise > 0:
                break
            after = 1.0 if rise >= 1 - before else before + rise
            self._reweight(rise * heights)
            self.data = self.data.at(after)
            advance(after**0.25 - before**0.25)  # most stages come at low temperatures
            if after == 1:
                return
            self.rejuvenate(ON_THE_WAY)
        raise SamplingError(
            "The particles could not get from the prior to the data. The prior may not suit the "
            'data\'s scale: try prior="auto".'
        )

    def absorb(self, data: Data) -> None:
        """Take in the last observation of `data`, which is one longer than what has been seen.

        A sweep costs more the longer the sample, while one more observation teaches less. So the
        particles are resampled whenever they need it, but swept only once the sample has grown by
        a set share, or if an observation is more than they can take.
        """
        due = int(self.data.n) >= _GROWTH * self._swept_at
        if self._ess(self.log_weights) < _RESAMPLING_ESS or (due and self._copied):
            if due:
                self.rejuvenate(ON_THE_WAY)
            else:
                self._resample()
        if data.capacity != self.data.capacity:
            self.states = widen(self.states, state_template(self.model, data, self.hyper))
        self.data = data._replace(n=self.data.n)
        whole = data._replace(settled=self.data.n)
        states, gains = self._extend(whole)
        if self._ess(self.log_weights + gains) >= (_COLLAPSED_ESS if due else _HOPELESS_ESS):
            self.states = states
            self._reweight(gains)
        else:
            if not np.isfinite(gains).any():
                raise SamplingError(
                    f"Observation {int(data.n) + self.model.lags} is impossible under every draw. "
                    "Check its value and its units."
                )
            self.rejuvenate(ON_THE_WAY)
            self.data = whole.at(0)
            self.states = self._extend(self.data)[0]
            self.temper()
        self.data = data

    def rejuvenate(self, effort: Effort) -> None:
        """Resample, then sweep until the copies have gone their own ways."""
        self._resample()
        start, rounds = self._move(0), effort.max_sweeps // _SWEEPS_PER_CHECK
        if self.data.settled > 0 or self.data.temperature == 1:
            rounds = max(1, min(rounds, rounds * _LONG_SAMPLE // int(self.data.n)))
        for _ in range(rounds):
            if _largest_correlation(start, self._move(_SWEEPS_PER_CHECK)) < effort.correlation:
                break
        self._swept_at, self._copied = int(self.data.n), False

    def snapshot(self) -> list[np.ndarray]:
        """Everything that the swarm's future depends on, beside its data and seed."""
        return [
            np.asarray(leaf) for leaf in jax.tree.leaves([getattr(self, name) for name in _SAVED])
        ]

    @classmethod
    def from_snapshot(
        cls,
        model: Model,
        hyper: Hyper,
        data: Data,
        template: State,
        entropy: Sequence[int],
        leaves: list[np.ndarray],
    ) -> "Swarm":
        structure = jax.tree.structure(
            [template, initial_step_sizes(model), *range(len(_SAVED) - 2)]
        )
        states, step_sizes, *rest = jax.tree.unflatten(structure, [leaf[()] for leaf in leaves])
        swarm = cls(model, hyper, data, widen(states, template), step_sizes, entropy)
        vars(swarm).update(zip(_SAVED[2:], rest, strict=True))
        return swarm

    def next_seed(self) -> Seed:
        stop_if_abandoned()
        self._calls += 1
        return make_seeds(*self._entropy, self._calls, count=1)[0]

    def _resample(self) -> None:
        ancestors = particles.resample(None, self.next_seed(), self.log_weights)
        self.states, self.log_weights = take(self.states, ancestors), np.zeros(self.size)
        self._copied = True

    def _move(self, sweeps: int) -> np.ndarray:
        if sweeps:
            guided, sweeps = self.data._replace(guides=self._guides), sweeps * self._thoroughness
            given = (self.states, guided, self.hyper, self.step_sizes, sweeps)
            moved = particles.move(self.model, self.next_seed(), *given)
            self.states, self.step_sizes, self.rates = moved
            self.sweeps += sweeps
        return particles.monitor(self.model, self.states, self.data, self.hyper)

    def _extend(self, data: Data) -> tuple[State, np.ndarray]:
        return particles.extend(self.model, self.next_seed(), self.states, data, self.hyper)

    def _reweight(self, gains: np.ndarray) -> None:
        log_weights = self.log_weights + gains
        increment = special.logsumexp(log_weights) - np.log(self.size)
        self.log_weights, self.log_evidence = log_weights - increment, self.log_evidence + increment

    def _ess(self, log_weights: np.ndarray) -> float:
        return float(particles.effective_share(None, log_weights))


def start_swarm(
    model: Model,
    data: Data,
    hyper: Hyper,
    size: int,
    entropy: Sequence[int],
    advance: Advance = silent,
    thoroughness: int = 1,
) -> Swarm:
    """A group tempered from the prior to the posterior given all of `data`."""
    cold = data.at(0)
    seeds = make_seeds(*entropy, 0, count=size)
    states = particles.draw_start(model, seeds, cold._replace(guides=None), hyper)
    swarm = Swarm(model, hyper, cold, states, initial_step_sizes(model), entropy, thoroughness)
    swarm.temper(advance)
    return swarm


def widen(states: State, template: State) -> State:
    """Stacked states, with their per-date arrays padded out to those of the template."""

    def pad(leaf: np.ndarray, wanted: jax.ShapeDtypeStruct) -> np.ndarray:
        shape = leaf.shape[: leaf.ndim - wanted.ndim] + wanted.shape
        widths = [(0, new - old) for old, new in zip(leaf.shape, shape, strict=True)]
        return np.pad(leaf, widths).astype(wanted.dtype, copy=False)

    return jax.tree.map(pad, states, template)


def _largest_correlation(start: np.ndarray, now: np.ndarray) -> float:
    """Of ranks, over the columns in which more than a few particles differ from the rest."""
    before, after = (np.apply_along_axis(ranks, 0, x) / len(x) for x in (start, now))
    spreads = before.std(axis=0), after.std(axis=0)
    varied = np.minimum(*spreads) > 0.1
    products = ((before - before.mean(axis=0)) * (after - after.mean(axis=0))).mean(axis=0)
    return float((products[varied] / (spreads[0] * spreads[1])[varied]).max(initial=0.0))
