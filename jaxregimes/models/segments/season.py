"""The season that all segments share: its normal law, given the rest of a draw."""

from jaxregimes.kernels.segments.backends import Numbers
from jaxregimes.models.segments.normal import NormalSegments
from jaxregimes.models.segments.prior import JUMP_DEGREES
from jaxregimes.models.segments.state import SegmentState


def season_law(family: NormalSegments, state: SegmentState) -> tuple[Numbers, Numbers]:
    """The mean and the precision, given a fresh draw of the scales that make jumps normal.

    Each segment's constant is integrated out, since it would pin the season on the segment's first
    date. So the segments must be drawn again before the state is used.
    """
    sample, hyper, design, xp = family.sample, family.hyper, family.design, family.backend.xp
    dates, basis = xp.arange(len(sample.y)), sample.basis
    powers = xp.ones(len(dates)) if sample.powers is None else sample.powers
    slots, starts = sample.segment_of(state, xp)
    opens, coefficients = starts == dates, state.coefficients[slots]

    # How each date's error falls as the season rises.
    loadings = basis - basis[starts]
    for lag in range(1, design.lags + 1):
        moved = basis[xp.maximum(dates - lag, starts)] - basis[starts]
        loadings = loadings - coefficients[:, design.first_lag + lag - 1, None] * moved
    errors = family.errors(starts, coefficients) + coefficients[:, 0]
    rows = xp.column_stack([loadings, errors])
    inside, precisions = powers * ~opens, 1 / state.variances[slots]
    products = (rows * (inside * precisions)[:, None]).T @ rows

    def totals(terms: Numbers) -> Numbers:
        """Of each segment, on its last date."""
        running = xp.cumsum(terms, axis=0)
        return running - running[starts]

    sums, closes = totals(rows * inside[:, None]), xp.roll(opens, -1)
    shrinkage = closes * precisions / (totals(inside) + hyper.level_spread**-2)
    products = products - (sums * shrinkage[:, None]).T @ sums

    law = family.opening_law(dates, hyper.jumps[state.point])
    jumps = sample.y - law.location
    mixing = family.backend.gamma(powers * (JUMP_DEGREES + 1) / 2)
    weights = opens * (powers > 0) * 2 * mixing / (JUMP_DEGREES * law.scale**2 + jumps**2)
    rows = xp.column_stack([basis - (dates > 0)[:, None] * basis[dates - 1], jumps])
    products = products + (rows * weights[:, None]).T @ rows

    precision = products[:-1, :-1] + xp.eye(basis.shape[1]) / hyper.season_spread**2
    pull = products[:-1, -1] - state.season / hyper.season_spread**2
    return state.season + xp.linalg.solve(precision, pull), precision
