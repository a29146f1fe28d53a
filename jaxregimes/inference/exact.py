"""The exact engine, for a model with a `solver`.

If the model has parameters that its solver must be given, such as a season, the draws are weighted
for them, and are then nearly exact.
"""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from jaxregimes.inference.posterior import Posterior
from jaxregimes.inference.shared import weigh_shared
from jaxregimes.protocol import Data, Hyper, Model, Schedule, Solution, Solver
from jaxregimes.runtime.progress import Advance, silent

CHAINS = 4
_CELLS = 50_000_000  # by default, at most this many draws x dates
_FEWEST_DRAWS = 25
_CENTRING = 32  # draws, for the mean of shared parameters
_OF_THE_RUN = {
    *Schedule._fields,
    *("method", "seed", "chains", "lost_probability", "particles", "budget", "lengthened"),
    *("device", "dtype", "effective_draws"),
}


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
    count, how = chains * schedule.draws, {"method": "exact", "draws": schedule.draws}
    if shared.size:
        weighed = weigh_shared(solver, rng, data, hyper, count)
        states, solution = weighed.resampled(rng, solver, data, hyper, count), None
        log_evidence, lost = weighed.log_evidence_runs, weighed.lost
        how["effective_draws"] = round(min(weighed.effective, count))
    else:
        solution = solver.solve(data, hyper, shared, earlier)
        states = solution.draw(rng, count)
        log_evidence = np.full(2, solution.log_evidence)  # as from runs that agree
        lost = solution.lost_probability(states)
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
    """The posterior mean of any shared parameters, from a few draws."""
    if not (start := solver.shared_prior(hyper)[0]).size:
        return start
    weighed = weigh_shared(solver, rng, data, hyper, _CENTRING)
    return weighed.weights @ weighed.means


def _solver(model: Model) -> Solver:
    assert model.solver is not None
    return model.solver
