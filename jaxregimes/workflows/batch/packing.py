"""Which series of a panel share a device's calls."""

from collections import defaultdict
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxregimes.protocol import padded_length
from jaxregimes.runtime import placement
from jaxregimes.runtime.lanes import BYTES_PER_DATE
from jaxregimes.runtime.lockstep import MOST_THREADS
from jaxregimes.workflows.memory import estimate_bytes, memory_limit
from jaxregimes.workflows.preparation import Plan, Problem

Task = TypeVar("Task")

_LOOPED_LANES = 4  # for each device; one that vmaps takes as many as memory allows, up to the next
_MOST_CHAINS = 2048


def bucket(n: int) -> int:
    """The lengths of a single fit, so that they share its compilations, and then one an octave."""
    return padded_length(n) if n <= 1024 else 1280 * 2 ** ((n - 1) // 1280).bit_length()


def pack(tasks: list[Task], problem_of: Callable[[Task], Problem], plan: Plan) -> list[list[Task]]:
    """Series of one shape, as many at a time as keep the devices busy and fit in memory."""
    batches: list[list[Task]] = []
    alike: dict[tuple, list[Task]] = defaultdict(list)
    sizes: dict[tuple, int] = {}
    for task in tasks:
        try:
            problem = problem_of(task)
        except Exception:  # alone, it fails again and is recorded
            batches.append([task])
            continue
        kind = (problem.model, *(np.shape(leaf) for leaf in jax.tree.leaves(problem.data)))
        alike[kind].append(task)
        if kind not in sizes:
            sizes[kind] = _most_series(problem, plan)
    for kind, members in alike.items():
        batches += [members[i : i + sizes[kind]] for i in range(0, len(members), sizes[kind])]
    return batches


def _most_series(problem: Problem, plan: Plan) -> int:
    where, (model, _, _, data, hyper) = placement.current(), problem
    if model.solver is not None:
        return 1
    # Groups are counted like chains, since the particles within one can take turns.
    lanes = min(_MOST_CHAINS, where.memory // 2 // (BYTES_PER_DATE * data.capacity))
    lanes = (lanes if where.vmapped else _LOOPED_LANES) * len(where.devices)
    if plan.schedule is None:
        lanes = min(lanes, MOST_THREADS)
    kept = memory_limit() / 2 / estimate_bytes(model, data, hyper, plan.draws)
    return max(1, int(min(lanes / plan.chains, kept)))
