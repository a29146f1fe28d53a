"""Very many small conjugate regressions at once, from their sums of products.

Given the variance v, each coefficient is normal with variance v / precision. Columns are eliminated
one at a time by elementwise arithmetic, so the regressions with and without an optional column
share all the work before it.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxregimes.kernels.segments.backends import Numbers

Triangle = list[list[Numbers]]  # row i holds the sums of column i times columns i, i + 1, ...


class Column(NamedTuple):
    """The prior of one coefficient."""

    precision: Numbers
    mean: Numbers = None  # zero
    chance: Numbers = None  # of being in the regression at all; certain


class Step(NamedTuple):
    """Given later ones, a coefficient has mean `ratios[-1]` less the other ratios times theirs,
    and variance v times `spread`."""

    spread: Numbers
    ratios: list[Numbers]


def products(columns: Sequence[Numbers], weight: Numbers, xp: Any) -> Numbers:
    """The terms of the sums, for a constant and then these columns, of which the last is the
    response."""
    pairs = list(itertools.combinations_with_replacement(range(len(columns) + 1), 2))
    factors = [1.0, *columns]
    if xp is not np:
        return xp.stack([weight * factors[i] * factors[j] for i, j in pairs])
    terms = np.empty((len(pairs), *weight.shape))
    for term, (i, j) in zip(terms, pairs, strict=True):  # term i is the weight times factor i
        np.multiply(terms[i] if i else weight, factors[j], out=term)
    return terms


def kinds(optional: Sequence[bool]) -> Bool[np.ndarray, "kinds columns"]:
    """Which columns each kind of regression has, in the order of `fit_every_kind`."""
    return np.array(list(itertools.product(*([False, True] if o else [True] for o in optional))))


def fit_every_kind(
    sums: Numbers, columns: Sequence[Column], xp: Any
) -> Iterator[tuple[Numbers, Numbers]]:
    """For each kind, its penalised sum of squares, and the determinant of the posterior precision
    over that of the prior and the squared probability of the kind."""

    def branch(rows: Triangle, left: Sequence[Column], ratio: Numbers, factor: Numbers) -> Iterator:
        if not left:
            yield xp.maximum(rows[0][0], 0.0), ratio * factor
            return
        column = left[0]
        if column.chance is not None:
            yield from branch(rows[1:], left[1:], ratio, factor / (1 - column.chance) ** 2)
            factor = factor / column.chance**2
        step, rest = _eliminate(rows, column, 1.0, xp)
        yield from branch(rest, left[1:], ratio / step.spread, factor / column.precision)

    return branch(_triangle(sums, len(columns)), columns, 1.0, 1.0)


def fit(sums: Numbers, columns: Sequence[Column], used: Numbers, xp: Any) -> tuple[list, Numbers]:
    """The steps and penalised sum of squares of regressions on the columns that `used` marks."""
    rows, steps = _triangle(sums, len(columns)), []
    for i, column in enumerate(columns):
        step, rows = _eliminate(rows, column, used[..., i], xp)
        steps.append(step)
    return steps, xp.maximum(rows[0][0], 0.0)


def coefficients(steps: Sequence[Step], noise: Numbers, xp: Any) -> Numbers:
    """A draw, given independent normals of the regression's variance. Unused ones are zero."""
    later: list[Numbers] = []
    for i, step in reversed(list(enumerate(steps))):
        mean = step.ratios[-1] - sum(r * b for r, b in zip(step.ratios, later, strict=False))
        later.insert(0, mean + xp.sqrt(step.spread) * noise[..., i])
    return xp.stack(later, axis=-1)


def predict(steps: Sequence[Step], row: Sequence[Numbers]) -> tuple[Numbers, Numbers]:
    """The mean of a new response, and its variance in units of the regression's."""
    mean, variance = 0.0, 1.0
    for step in steps:
        first, *rest = row
        mean, variance = mean + first * step.ratios[-1], variance + first**2 * step.spread
        row = [entry - first * ratio for entry, ratio in zip(rest, step.ratios, strict=False)]
    return mean, variance


def _triangle(sums: Numbers, columns: int) -> Triangle:
    entries = iter(sums)
    return [list(itertools.islice(entries, width)) for width in range(columns + 1, 0, -1)]


def _eliminate(rows: Triangle, column: Column, used: Numbers, xp: Any) -> tuple[Step, Triangle]:
    square, *crosses = rows[0]
    spread = used / (xp.abs(square) + column.precision)  # rounding can leave a square below zero
    if column.mean is not None:
        crosses[-1] = crosses[-1] + column.precision * column.mean
    ratios = [cross * spread for cross in crosses]
    rest = [
        [entry - ratios[i] * cross for entry, cross in zip(row, crosses[i:], strict=True)]
        for i, row in enumerate(rows[1:])
    ]
    if column.mean is not None:
        rest[-1][0] = rest[-1][0] + used * column.precision * column.mean**2
    return Step(spread, ratios), rest
