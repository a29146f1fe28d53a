"""A search for a posterior's modes by short chains, called *scouts*.

Some start from the model's own candidates, and others under a loosened prior that is annealed back
to the real one. A scout that leaves a mode by exact moves, which a far longer run then never enters
by the same moves, shows that the mode is light: its weight is the ratio of those two rates. A scout
that stays shows nothing, so a run has converged only if it has met every scout.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from jaxregimes.inference import mcmc, sweeps
from jaxregimes.inference.modes.guides import guide_count, spread_over, with_guides
from jaxregimes.inference.modes.partitions import Paths, meets, modes, partitions
from jaxregimes.inference.posterior import Posterior
from jaxregimes.inference.sweeps import Chain, initial_step_sizes
from jaxregimes.protocol import Data, Hyper, Sampled, Schedule, State
from jaxregimes.runtime.compiled import Seed, make_seeds
from jaxregimes.runtime.lockstep import side_by_side
from jaxregimes.runtime.placement import concatenate, stack, take

_CANDIDATES = 4  # from each pass through the dates
_ANNEALED, _MORE_ANNEALED = 5, 12  # the second only once scouts are known to disagree
_ANNEALING = ((1.0, 44), (0.75, 24), (0.5, 24), (0.25, 24))  # how loose, and for how many sweeps
_FIRST_LEG = Schedule(warmup=6, draws=8, thin=4)
_LEG = Schedule(warmup=16, draws=8, thin=5)
_PATIENCE = 4  # further legs for a scout that is apart from the rest
_COMPARED = 250  # of a run's draws, with the scouts'
_REMEMBERED = 1 / 3  # the share of the guides that stays with the modes as they were found


class Search:
    """The scouts of one series, and the guides that they and a run's draws give.

    `data` has guides once `guide_by` has been called, and scouts then leap too.
    """

    def __init__(self, model: Sampled, data: Data, hyper: Hyper, entropy: Sequence[int]) -> None:
        self.model, self.data, self.hyper = model, data, hyper
        self._entropy, self._calls = tuple(entropy), 0
        self._draws: list[State] = []  # each scout's last few
        self._first: list[State] = []  # and those that ended its first leg
        self._found: State = None  # the guides that are remembered
        self._widened = False
        self._paths: Any = None  # of `_draws`, once they have been read

    @property
    def leaps(self) -> bool:
        return self.data.guides is not None

    def explore(self, leaps: bool, patient: bool = True) -> "Search":
        """Send scouts out. If some stay apart, send more, and if `leaps` allows, let them leap.

        Unless it is `patient`, even a scout that comes back after its first leg calls for leaps.
        """
        apart = self.glance()
        for leg in range(_PATIENCE if patient else 2):
            if not (labels := self._modes()).any():
                break
            if leg == 1:
                self.widen()
            else:
                self._go_on(np.flatnonzero(labels != np.bincount(labels).argmax()))
        if leaps and self.model.leaps and (self._modes().any() if patient else apart):
            for _ in range(2):
                self.guide_by(stack(self._draws))
                self._go_on(range(len(self._draws)))
            self.guide_by(stack(self._draws))
        return self

    def glance(self) -> bool:
        """Send the first scouts out, and say whether any is apart after its first few sweeps."""
        self._send(_ANNEALED, backwards=False)
        return bool(self._modes().any())

    def widen(self) -> None:
        """Send more scouts, some from a pass through the dates in reverse."""
        self._widened = True
        self._send(_MORE_ANNEALED, backwards=True)

    def starts(self, count: int) -> State:
        """For chains: from as many modes as there are, those with most scouts first."""
        labels = self._modes()
        turns = np.array([(labels[:place] == own).sum() for place, own in enumerate(labels)])
        order = np.lexsort((-np.bincount(labels)[labels], turns))
        return take(stack(self._draws), (order[np.arange(count) % len(order)], -1))

    def renew(self, draws: State) -> None:
        """After a run that has not settled: more scouts if there were few, and new guides."""
        if self._draws and not self._widened:
            self.widen()
        self._found = None  # a stray may have moved away from its guides, and needs them to leave
        self.guide_by(draws)

    def guide_by(self, draws: State) -> Data:
        """Leap from now on, by new guides."""
        self.data = self.guided(draws)
        return self.data

    def guided(self, draws: State) -> Data:
        """With guides from draws with axes (run, draw), and from every mode that was found."""
        count = guide_count(self.data)
        if self._found is None and self._draws:
            seen = stack(self._first + self._draws)
            kinds = modes(partitions(self.model, seen, self.data, self.hyper).paths)
            rows = spread_over(np.repeat(kinds, _LEG.draws)[:, None], int(_REMEMBERED * count))
            self._found = take(seen, np.divmod(rows, _LEG.draws))
        kept = [] if self._found is None else [self._found]
        counts = partitions(self.model, draws, self.data, self.hyper).counts
        rows = spread_over(np.concatenate(counts), count - int(_REMEMBERED * count) * len(kept))
        chosen = concatenate([take(draws, np.unravel_index(rows, counts.shape[:2])), *kept])
        return with_guides(self.model, chosen, self.data, self.hyper)

    def check(self, posterior: Posterior) -> None:
        """Record in a run's settings whether it has failed to meet any scouts."""
        posterior.settings.pop("unmet_scouts", None)
        if strays := self.unmet(posterior.states, posterior.settings.get("lengthened", 1)):
            posterior.settings["unmet_scouts"] = strays

    def unmet(self, draws: State, effort: int = 1) -> int:
        """How many scouts stay away from these draws, with axes (run, draw), though given time."""
        if not self._draws:
            return 0
        runs, length = jax.tree.leaves(draws)[0].shape[:2]
        some = take(draws, np.s_[:, :: -(-runs * length // _COMPARED)])
        visited = np.concatenate(partitions(self.model, some, self.data, self.hyper).paths)

        def away(scouts: Sequence[int]) -> list[int]:
            return [s for s in scouts if not meets(self._partitions()[s], visited).any()]

        strays = away(range(len(self._draws)))
        for _ in range(_PATIENCE * effort):
            if strays:
                self._go_on(strays)
                strays = away(strays)
        return len(strays)

    def _send(self, annealed: int, backwards: bool) -> None:
        model, data, hyper = self.model, self.data, self.hyper
        seeds = self._seeds(2 + annealed)
        mcmc.compile_ahead(model, seeds[0], data, hyper)
        base, *others = (sweeps.start(model, seed, data, hyper) for seed in seeds[1:])
        found = model.candidates(np.random.default_rng(seeds[0]), backwards, base, data, hyper)
        starts = [*others, base, *found[:_CANDIDATES]]

        def run(task: tuple[int, Seed]) -> State:
            scout, seed = task
            state, stages = starts[scout], _ANNEALING if scout < annealed else ()
            *stage_seeds, seed = make_seeds(*seed, count=len(stages) + 1)
            for own, (amount, length) in zip(stage_seeds, stages, strict=True):
                loose = model.loosened(hyper, amount, scout)
                state = take(self._run(own, state, loose, Schedule(0, 1, length)), -1)
            return self._run(seed, state, hyper, _FIRST_LEG)

        draws = side_by_side(run, list(enumerate(self._seeds(len(starts)))))
        self._draws, self._first, self._paths = self._draws + draws, self._first + draws, None

    def _go_on(self, scouts: Sequence[int] | np.ndarray) -> None:
        def run(task: tuple[Seed, int]) -> None:
            seed, scout = task
            self._draws[scout] = self._run(seed, take(self._draws[scout], -1), self.hyper, _LEG)

        side_by_side(run, list(zip(self._seeds(len(scouts)), scouts, strict=True)))
        self._paths = None

    def _run(self, seed: Seed, state: State, hyper: Hyper, schedule: Schedule) -> State:
        chain = Chain(state, initial_step_sizes(self.model))
        return mcmc.run_chain(self.model, seed, chain, self.data, hyper, schedule)[1]

    def _modes(self) -> Int[np.ndarray, " scouts"]:
        return modes(self._partitions())

    def _partitions(self) -> Paths:
        if self._paths is None:
            self._paths = partitions(self.model, stack(self._draws), self.data, self.hyper).paths
        return self._paths

    def _seeds(self, count: int) -> Seed:
        self._calls += 1
        return make_seeds(*self._entropy, self._calls, count=count)
