"""The exact engine, for a model with a `solver`.

If the model has parameters that its solver must be given, such as a season, exact draws of those
and of all the rest alternate. That is MCMC, and is reported as such.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxregimes.inference.posterior import Posterior
from jaxregimes.protocol import Data, Hyper, Model, Schedule, Solution, Solver, State
from jaxregimes.runtime.placement import take
from jaxregimes.runtime.progress import Advance, silent

CHAINS = 4
_CELLS = 50_000_000  # by default, at most this many draws x dates
_FEWEST_DRAWS = 25
_CENTRING = Schedule(warmup=5, draws=15, thin=1)
_OF_THE_RUN = {
    *Schedule._fields,
    *("method", "seed", "chains", "lost_probability", "particles", "budget", "lengthened"),
    *("device", "dtype"),
}

Normal = tuple[Float[np.ndarray, " shared"], Float[np.ndarray, "shared shared"]]  # precision's root


def usual_draws(schedule: Schedule, chains: int, dates: int) -> int:
    """Per chain: fewer of a very long series, since results hold a path for each."""
    return min(schedule.draws, max(_CELLS // (chains * dates), _FEWEST_DRAWS))


def run_exact(
    model: Model,
    data: Data,
    hyper: Hyper,
    seed: int,
    chains: int,
    schedule: Schedule,
    advance: Advance = silent,
    earlier: Solution | None = None,
) -> Posterior:
    """`advance` gets a unit for each of the chains' draws, warm-up included."""
    solver = _solver(model)
    rng, shared = np.random.default_rng((seed, int(data.n), 7)), solver.shared_prior(hyper)[0]
    if shared.size:
        runs = [_chain(solver, rng, data, hyper, schedule, advance) for _ in range(chains)]
        states = _join([state for run in runs for state, _ in run])
        centre = solver.shared_in(states).mean(axis=0)
        solution = solver.solve(data, hyper, centre)
        ordinates = np.array([[_log_normal(centre, *law) for _, law in run] for run in runs])
        log_evidence = _chib(solver, solution, hyper, centre, ordinates)
        lost = solution.lost_probability(solution.draw(rng, schedule.draws))
        how: dict[str, Any] = {"method": "mcmc", **schedule._asdict()}
    else:
        solution = solver.solve(data, hyper, shared, earlier)
        states = solution.draw(rng, chains * schedule.draws)
        log_evidence = np.full(2, solution.log_evidence)  # as from runs that agree
        lost = solution.lost_probability(states)
        how = {"method": "exact", "draws": schedule.draws}
        advance(chains * (schedule.warmup + schedule.draws))
    states = jax.tree.map(lambda x: x.reshape(chains, schedule.draws, *x.shape[1:]), states)
    settings = how | {"seed": seed, "chains": chains, "lost_probability": lost}
    return Posterior(
        states, hyper, {}, {}, settings, log_evidence, data.capacity, solution=solution
    )


def run_again(
    model: Model, posterior: Posterior, data: Data, seed: int, advance: Advance = silent
) -> Posterior:
    """On more or fewer dates, under the same prior, and from where the recursion got to.
    `advance` gets one unit in all."""
    settings, schedule, chains = posterior.settings, model.schedule, CHAINS
    if "lost_probability" in settings:  # this engine made it
        chains = settings["chains"]
        schedule = schedule._replace(**{k: settings[k] for k in Schedule._fields if k in settings})
    else:
        schedule = schedule._replace(draws=usual_draws(schedule, chains, int(data.n)))
    work = chains * (schedule.warmup + schedule.draws)
    found = run_exact(
        model,
        data,
        posterior.hyper,
        seed,
        chains,
        schedule,
        lambda done: advance(done / work),
        posterior.solution,
    )
    kept = {key: value for key, value in settings.items() if key not in _OF_THE_RUN}
    return dataclasses.replace(found, settings=found.settings | kept)


def evidence_runs(model: Model, posterior: Posterior, data: Data) -> Float[np.ndarray, " runs"]:
    """For these data, under the posterior's prior."""
    solver, unused = _solver(model), np.zeros(data.capacity, bool)
    if data.outliers is not None:
        unused = unused | data.outliers
    if data.gaps is not None:
        unused = unused | (data.gaps.slots >= 0)
    shared = solver.shared_prior(posterior.hyper)[0]
    if unused[: data.n].all() or not shared.size:  # then nothing depends on shared parameters
        return np.full(2, solver.solve(data, posterior.hyper, shared).log_evidence)
    runs = run_again(model, posterior, data, posterior.settings["seed"]).log_evidence
    assert runs is not None
    return runs


def solution_of(model: Model, posterior: Posterior, data: Data) -> Solution:
    """At the posterior mean of any shared parameters. A saved fit has to be solved again."""
    if posterior.solution is not None:
        return posterior.solution
    solver = _solver(model)
    return solver.solve(data, posterior.hyper, solver.shared_in(posterior.pooled).mean(axis=0))


def shared_centre(
    solver: Solver, rng: np.random.Generator, data: Data, hyper: Hyper
) -> Float[np.ndarray, " shared"]:
    """The posterior mean of any shared parameters, from a short chain."""
    if not (start := solver.shared_prior(hyper)[0]).size:
        return start
    return np.mean([law[0] for _, law in _chain(solver, rng, data, hyper, _CENTRING)], axis=0)


def _solver(model: Model) -> Solver:
    assert model.solver is not None
    return model.solver


def _chain(
    solver: Solver,
    rng: np.random.Generator,
    data: Data,
    hyper: Hyper,
    schedule: Schedule,
    advance: Advance = silent,
) -> list[tuple[State, Normal]]:
    """Each draw, with the law of the shared parameters given the rest of it."""
    start, spread = solver.shared_prior(hyper)
    shared, kept = start + rng.normal(size=len(start)) * min(spread, 1.0) / len(start) ** 0.5, []
    for number in range(schedule.warmup + schedule.draws):
        for _ in range(schedule.thin):
            solution = solver.solve(data, hyper, shared)
            state = solution.draw(rng, 1)
            mean, precision = solution.shared_law(rng, take(state, 0))
            root = np.linalg.cholesky(precision)
            shared = mean + np.linalg.solve(root.T, rng.normal(size=len(mean)))
        if number >= schedule.warmup:
            kept.append((state, (mean, root)))
        advance(1)
    return kept


def _chib(
    solver: Solver,
    solution: Solution,
    hyper: Hyper,
    centre: Float[np.ndarray, " shared"],
    ordinates: Float[np.ndarray, "chain draw"],
) -> Float[np.ndarray, " runs"]:
    """Likelihood times prior over posterior at one point (Chib 1995), from each half of a chain."""
    root = np.eye(len(centre)) / solver.shared_prior(hyper)[1]
    halves = np.array_split(ordinates.ravel(), 2 * len(ordinates))
    posteriors = np.array([np.logaddexp.reduce(half) - np.log(len(half)) for half in halves])
    return solution.log_evidence + _log_normal(centre, 0 * centre, root) - posteriors


def _log_normal(point: np.ndarray, mean: np.ndarray, root: np.ndarray) -> float:
    squares = ((root.T @ (point - mean)) ** 2).sum()
    return np.log(np.diag(root)).sum() - (squares + len(point) * np.log(2 * np.pi)) / 2


def _join(stacks: list[State]) -> State:
    """Padded with zeros to the largest."""

    def join(*leaves: np.ndarray) -> np.ndarray:
        shape = np.max([leaf.shape for leaf in leaves], axis=0)
        padded = [np.pad(leaf, [(0, more) for more in shape - leaf.shape]) for leaf in leaves]
        return np.concatenate(padded)

    return jax.tree.map(join, *stacks)
