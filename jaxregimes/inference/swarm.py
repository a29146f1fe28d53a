"""One group of particles under the Time-and-Tempered sampler (Dufays and Rombouts 2015).

Where the paper starts again from the prior when an observation collapses the weights, we temper in
that observation alone.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxregimes.errors import SamplingError
from jaxregimes.inference import beliefs, mcmc, particles
from jaxregimes.inference.mixing import ranks
from jaxregimes.inference.modes.search import Search
from jaxregimes.inference.posterior import state_template
from jaxregimes.inference.sweeps import Chain, initial_step_sizes, start
from jaxregimes.protocol import Belief, Data, Filter, Hyper, Model, Rates, Schedule, State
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
_SAVED = ("states", "step_sizes", "log_weights", "log_evidence", "_calls", "_dates", "_copied")
_AFTER_SURPRISE = (1, 8)  # dates, by which it is clearer whether the shock has lasted
_FEWEST_EXPLORING = 64  # particles; a smaller group would spend more on a search than on itself
_MAX_STAGES = 2000
_SWEEPS_PER_CHECK = 2
_MOST_SAVED_ROUNDS = 2


@dataclasses.dataclass(frozen=True)
class Effort:
    """Move until no monitored quantity correlates more than this with its start, or give up."""

    correlation: float
    max_sweeps: int
    least_sweeps: int = 0


ON_THE_WAY, AT_THE_END = Effort(0.4, 16), Effort(0.15, 40)
LEAPING = Effort(0.15, 40, 12)  # a group that is all in one mode has nothing to correlate


class Swarm:
    """One group of weighted particles, and the log evidence it has gathered. It makes
    `thoroughness` times the sweeps that seem to be needed.

    With a `filter`, its particles take in observations as beliefs, and their `states` are whole
    only just after they have been rejuvenated.
    """

    def __init__(
        self,
        model: Model,
        hyper: Hyper,
        data: Data,
        states: State,
        step_sizes: Rates,
        entropy: Sequence[int],
        thoroughness: int = 1,
        filter: Filter | None = None,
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
        self.surprised_at = 0  # the last observation that was more than the particles could take
        self.unmet = 0  # scouts, in its last search
        self.leapt = False  # after any search
        self.filter: Any = filter
        self._beliefs: Belief = None

    @property
    def beliefs(self) -> Belief:
        if self._beliefs is None:
            self._beliefs = beliefs.begin(self.filter, self.states, self.data, self.hyper)
        return self._beliefs

    @property
    def _dates(self) -> np.ndarray:
        return np.array([self._swept_at, self.surprised_at])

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
        self._take_in(data)
        if self.surprised_at and int(data.n) - self.surprised_at in _AFTER_SURPRISE:
            self.explore()

    def explore(self) -> None:
        """Search for modes, and leap if the particles might not reach them all by their sweeps."""
        if not (self.model.searches and self.model.leaps) or self.size < _FEWEST_EXPLORING:
            return
        self._resample()
        self._complete()
        search = Search(self.model, self.data, self.hyper, (*self._entropy, *self.next_seed()))
        if search.glance() or search.unmet(take(self.states, None), effort=0):
            self._guides = search.guide_by(take(self.states, None)).guides
            self.rejuvenate(LEAPING)
            self.leapt = True
            self._guides, self.unmet = None, search.unmet(take(self.states, None))

    def _take_in(self, data: Data) -> None:
        due = int(self.data.n) >= _GROWTH * self._swept_at
        if self._ess(self.log_weights) < _RESAMPLING_ESS or (due and self._copied):
            if due:
                self.rejuvenate(ON_THE_WAY)
            else:
                self._resample()
        if data.capacity != self.data.capacity:
            self.states = widen(self.states, state_template(self.model, data, self.hyper))
        self.data = data._replace(n=self.data.n)
        if self.filter is not None and self._filter_in(data):
            return
        whole = data._replace(settled=self.data.n)
        states, gains = self._extend(whole)
        if (share := self._ess(self.log_weights + gains)) < _HOPELESS_ESS:
            self.surprised_at = int(data.n)
        if share >= (_COLLAPSED_ESS if due else _HOPELESS_ESS):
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
        self._complete()
        n, rounds = int(self.data.n), effort.max_sweeps // _SWEEPS_PER_CHECK
        if self.filter is not None and self._swept_at:
            # A filter makes sweeps rarer, and those saved go to the parameters, which none watches.
            saved = int((n / self._swept_at - 1) / (_GROWTH - 1))
            self._move(_SWEEPS_PER_CHECK * min(saved, _MOST_SAVED_ROUNDS))
        if self.data.settled > 0 or self.data.temperature == 1:
            rounds = max(1, min(rounds, rounds * _LONG_SAMPLE // n))
        before = self._move(0)
        if effort.least_sweeps:
            self._move(effort.least_sweeps - _SWEEPS_PER_CHECK)
        for _ in range(rounds):
            if _largest_correlation(before, self._move(_SWEEPS_PER_CHECK)) < effort.correlation:
                break
        self._swept_at, self._copied = n, False

    def snapshot(self) -> list[np.ndarray]:
        """Everything that the swarm's future depends on, beside its data and seed."""
        saved = [getattr(self, name) for name in _SAVED]
        return [np.asarray(leaf) for leaf in jax.tree.leaves([saved, self._beliefs])]

    @classmethod
    def from_snapshot(
        cls,
        model: Model,
        hyper: Hyper,
        data: Data,
        template: State,
        entropy: Sequence[int],
        leaves: list[np.ndarray],
        filter: Filter | None,
    ) -> "Swarm":
        structure = jax.tree.structure(
            [template, initial_step_sizes(model), *range(len(_SAVED) - 2)]
        )
        count = structure.num_leaves  # type: ignore[attr-defined]
        saved, believed = leaves[:count], leaves[count:]
        states, step_sizes, *rest = jax.tree.unflatten(structure, [leaf[()] for leaf in saved])
        states = widen(states, template)
        swarm = cls(model, hyper, data, states, step_sizes, entropy, filter=filter)
        vars(swarm).update(zip(_SAVED[2:], rest, strict=True))
        # Older checkpoints have only the first.
        swarm._swept_at, swarm.surprised_at = np.append(vars(swarm).pop("_dates"), 0)[:2]
        if believed:
            blank = beliefs.begin.ahead(swarm.filter, states, data, hyper)
            if [leaf.shape for leaf in jax.tree.leaves(blank)] == [leaf.shape for leaf in believed]:
                swarm._beliefs = jax.tree.unflatten(jax.tree.structure(blank), believed)
            else:  # an earlier release's, of an exact filter, which the parameters give again
                swarm._beliefs = beliefs.begin(swarm.filter, states, data, hyper)
        return swarm

    def next_seed(self) -> Seed:
        stop_if_abandoned()
        self._calls += 1
        return make_seeds(*self._entropy, self._calls, count=1)[0]

    def _resample(self) -> None:
        ancestors = particles.resample(None, self.next_seed(), self.log_weights)
        self.states, self._beliefs = take((self.states, self._beliefs), ancestors)
        self.log_weights, self._copied = np.zeros(self.size), True

    def _filter_in(self, data: Data) -> bool:
        """Whether the beliefs could take the last observation. If not, the states are completed."""
        later, gains = beliefs.absorb(self.filter, self.beliefs, data, self.hyper)
        if np.isnan(gains).any() or self._ess(self.log_weights + gains) < _HOPELESS_ESS:
            self._complete()
            return False
        self._beliefs, self.data = later, data
        self._reweight(gains)
        return True

    def _complete(self) -> None:
        if self._beliefs is not None:
            given = (self.states, self._beliefs, self.data, self.hyper)
            self.states = beliefs.complete(self.filter, self.next_seed(), *given)
            self._beliefs = None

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


def swarm_from_chain(
    model: Model, data: Data, hyper: Hyper, size: int, entropy: Sequence[int], schedule: Schedule
) -> Swarm:
    """A group of one chain's draws. It has no evidence for `data`."""
    start_seed, run_seed = make_seeds(*entropy, 0, count=2)
    chain = Chain(start(model, start_seed, data, hyper), initial_step_sizes(model))
    chain, states, _ = mcmc.run_chain(
        model, run_seed, chain, data, hyper, schedule._replace(draws=size)
    )
    swarm = Swarm(model, hyper, data, states, chain.step_sizes, entropy)
    swarm._swept_at = int(data.n)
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
