"""Runs a walk to its end, keeping a few numbers per forecast, and checkpoints on the way."""

import functools
import time
import warnings
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxregimes.errors import InputError, SamplingError
from jaxregimes.forecasting.joint import joint_logpdf, marginal
from jaxregimes.forecasting.mixture import predictive
from jaxregimes.forecasting.scores import energy_score
from jaxregimes.inference.beliefs import filter_for
from jaxregimes.protocol import Future
from jaxregimes.results.files import replacing
from jaxregimes.runtime.lockstep import side_by_side
from jaxregimes.runtime.placement import concatenate, current, on_all_cores
from jaxregimes.runtime.progress import Advance
from jaxregimes.workflows.backtest.numbering import Reference
from jaxregimes.workflows.backtest.walk import GROUPS, Outlook, Walk
from jaxregimes.workflows.fingerprint import fingerprint, identity, is_program

Record = dict[str, np.ndarray]  # arrays with a row per origin
QUANTILES = (np.arange(200) + 0.5) / 200  # these stand in for each predictive distribution
_CHECKPOINT_FORMAT = 1
_REFERENCE = "swarm reference "
_CHECKPOINT_SECONDS = 30.0
_SHORTEST_BATCH = 10
_BATCH_GROWTH = 0.05  # of the sample, over which each group sweeps a few times
_BATCH_BYTES = 200_000_000  # of simulated futures that await their summary
_PIT_STREAM = 6  # keeps its random numbers apart from those of the particles


def record_walk(
    walk: Walk, levels: tuple[float, ...], folder: Path | None, advance: Advance
) -> Record:
    """With a folder, a run that is killed goes on from its last checkpoint to the same result."""
    path = None if folder is None else folder / f"{_fingerprint(walk, levels)}.npz"
    if path is not None and is_program(walk.model) and not path.exists():
        _report_untraced(path.parent)
    if path is not None and filter_for(walk.model, len(walk.y)):
        path = _without_noisy(path)
    found = _read(path) if path is not None and path.exists() else ({}, [], {})
    record, snapshots, reference = found
    parts, origin = [record] if record else [], walk.first_origin + len(record.get("log_score", ()))
    numbers = not record or bool(reference)  # an earlier version's checkpoint numbered no regimes
    advance(origin - walk.first_origin)
    groups: list[Any] = []
    hyper, saved, length = None, time.monotonic(), _SHORTEST_BATCH
    while origin < len(walk.y):
        fitted = walk.fitted_at(origin)
        if hyper is None or fitted == origin:
            hyper = walk.hyper(origin)
        if fitted == origin:
            groups, reference = walk.begin(origin, hyper)
            reference = reference if numbers else {}
        elif not groups:
            groups = [
                walk.restore(leaves, group, origin, hyper) for group, leaves in enumerate(snapshots)
            ]
        ahead = range(origin, min(origin + length, len(walk.y)))
        batch = [later for later in ahead if walk.fitted_at(later) == fitted]
        step = functools.partial(walk.run, origins=batch, hyper=hyper, reference=reference)
        results = side_by_side(step, list(enumerate(groups)))
        groups = [end for end, _ in results]
        views = zip(batch, zip(*(outlooks for _, outlooks in results), strict=True), strict=True)
        parts += on_all_cores(lambda view: _summarise(walk, levels, *view), list(views))
        origin += len(batch)
        length = _batch_length(origin, [outlooks[-1] for _, outlooks in results])
        advance(len(batch))
        if path is not None and (
            origin == len(walk.y) or time.monotonic() - saved > _CHECKPOINT_SECONDS
        ):
            parts = [concatenate(parts)]
            ends = [walk.snapshot(end) for end in groups if origin < len(walk.y)]
            _write(path, parts[0], ends, reference)
            saved = time.monotonic()
    return concatenate(parts)


def _batch_length(origin: int, outlooks: list[Outlook]) -> int:
    """How many origins the groups go through before they next wait for one another.

    On a long sample each sweeps rarely, and on dates of its own. A short batch would hold one
    group's sweeps, and leave the other cores idle.
    """
    each = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(outlooks))
    return max(_SHORTEST_BATCH, min(int(_BATCH_GROWTH * origin), _BATCH_BYTES // each))


def _summarise(
    walk: Walk, levels: tuple[float, ...], origin: int, outlooks: tuple[Outlook, ...]
) -> Record:
    """Outcomes that are missing or beyond the end get a stand-in, and are dropped later."""
    futures = concatenate([outlook.futures for outlook in outlooks])
    weights = np.concatenate([outlook.weights for outlook in outlooks]) / len(outlooks)
    outcomes = walk.y[np.minimum(origin - 1 + np.array(walk.horizons), len(walk.y) - 1)]
    rng = np.random.default_rng([walk.seed, origin, _PIT_STREAM])
    if walk.y.ndim == 1:
        known = np.where(np.isnan(outcomes), walk.y[0], outcomes)
        record = _of_one_series(futures, weights, known, levels, rng)
    else:
        record = _of_several(futures, weights, outcomes, levels, rng)
    record["group_log_scores"] = np.array([outlook.log_score for outlook in outlooks])
    if walk.horizons[0] == 1:  # the particles' own weight has the regime changes summed out
        record["log_score"][0] = special.logsumexp(record["group_log_scores"], b=1 / len(outlooks))
    if not all(np.isfinite(values).all() for values in record.values()):
        raise SamplingError(
            f"The forecast after {origin} observations is not finite. Try shorter horizons."
        )
    for name in outlooks[0].filtered:
        record[f"filtered {name}"] = np.mean(
            [outlook.filtered[name] for outlook in outlooks], axis=0
        )
    for name in outlooks[0].regimes:
        record[f"regimes {name}"] = np.mean([outlook.regimes[name] for outlook in outlooks], axis=0)
    return jax.tree.map(lambda values: values[None], record)


def _of_one_series(
    futures: Future, weights: np.ndarray, outcomes: np.ndarray, levels: tuple, rng: Any
) -> Record:
    mixture = predictive(futures, weights)
    quantiles = mixture.many_quantiles(np.append(levels, QUANTILES))
    limits = quantiles[: len(levels)]
    return {
        "mean": mixture.mean(),
        "log_score": mixture.logpdf(outcomes),
        "pit": mixture.pit(outcomes, rng),
        "quantiles": quantiles[len(levels) :].T,
        "value_at_risk": limits.T,
        "expected_shortfall": np.array([mixture.tail_mean(limit) for limit in limits]).T,
    }


def _of_several(
    futures: Future, weights: np.ndarray, outcomes: np.ndarray, levels: tuple, rng: Any
) -> Record:
    """The joint scores of the values that are known, and each series' record under its place."""
    known, draws = ~np.isnan(outcomes), np.moveaxis(np.asarray(futures.draws), 0, -1)
    outcomes, given = np.nan_to_num(outcomes), outcomes
    record = {
        "log_score": joint_logpdf(futures, given, weights),
        "energy_score": energy_score(draws * known[..., None], outcomes, weights),
    }
    for place, own in enumerate(outcomes.T):
        found = _of_one_series(marginal(futures, place), weights, own, levels, rng)
        record |= {f"series {place} {field}": values for field, values in found.items()}
    return record


def _fingerprint(walk: Walk, levels: tuple[float, ...]) -> str:
    """Other data or settings get another file, so nothing stale is resumed or overwritten."""
    settings = [value for value in vars(walk).values() if not isinstance(value, np.ndarray)]
    settings += [_CHECKPOINT_FORMAT, jax.__version__, levels, current().double]
    digest = fingerprint(identity(walk.model, walk.y, walk.exog), settings, walk.y, walk.exog)
    return f"{'traced' if is_program(walk.model) else walk.model.name}-{digest}"


def _report_untraced(folder: Path) -> None:
    if any(folder.glob("program-*.npz")):
        warnings.warn(
            f"The checkpoints program-*.npz in {folder} are from an earlier version, and do not "
            "show which program made them. They are not resumed, and can be deleted.",
            stacklevel=4,
        )


def _without_noisy(earlier: Path) -> Path:
    """The name of a filtering model's checkpoint. One of the plain name was made with no filter."""
    path = earlier.with_stem(f"{earlier.stem}-filtered")
    if earlier.exists() and not path.exists():
        warnings.warn(
            f"The checkpoint {earlier} is from an earlier version, whose log scores for this model "
            "were too low. It is not resumed, and can be deleted.",
            stacklevel=4,
        )
    return path


def _write(
    path: Path, record: Record, snapshots: list[list[np.ndarray]], reference: Reference
) -> None:
    arrays = {
        f"swarm {g} {i}": leaf
        for g, leaves in enumerate(snapshots)
        for i, leaf in enumerate(leaves)
    } | {_REFERENCE + name: regimes for name, regimes in reference.items()}
    # Whole and under a name of its own until then, so processes can share the folder.
    with replacing(path) as scratch, open(scratch, "wb") as file:
        np.savez(file, **record, **arrays)  # type: ignore[arg-type]


def _read(path: Path) -> tuple[Record, list[list[np.ndarray]], Reference]:
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"The checkpoint {path} is damaged. Delete it to start that model again."
        ) from None
    snapshots = [
        [leaf for name, leaf in arrays.items() if name.startswith(f"swarm {g} ")]
        for g in range(GROUPS)
    ]
    reference = {
        name.removeprefix(_REFERENCE): values
        for name, values in arrays.items()
        if name.startswith(_REFERENCE)
    }
    record = {name: values for name, values in arrays.items() if not name.startswith("swarm ")}
    return record, snapshots, reference
