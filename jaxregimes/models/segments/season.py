"""The season that all segments share: its normal law, given the rest of a draw."""

from jaxregimes.kernels.segments.backends import Numbers
from jaxregimes.models.segments.families.normal import NormalSegments
from jaxregimes.models.segments.prior import JUMP_DEGREES
from jaxregimes.models.segments.state import SegmentState


def season_law(family: NormalSegments, state: SegmentState) -> tuple[Numbers, Numbers]:
    """The mean and the precision, given a fresh draw of the scales that make jumps normal.

    Each segment's constant, slope and regressors' coefficients are integrated out, since they
    would pin the season down. So the segments must be drawn again before the state is used.
    """
    sample, hyper, design, backend = family.sample, family.hyper, family.design, family.backend
    xp, basis, width = backend.xp, sample.basis, design.first_lag
    dates = xp.arange(len(sample.y))
    powers = xp.ones(len(dates)) if sample.powers is None else sample.powers
    slots, starts = sample.segment_of(state, xp)
    opens, ar = starts == dates, state.coefficients[slots, width:]

    # How each date's error falls as the season rises, and last the error itself.
    values = xp.column_stack([basis, sample.y])
    rows = values - (1 - ar.sum(axis=1))[:, None] * values[starts]
    for lag in range(design.lags):
        rows -= ar[:, lag, None] * values[xp.maximum(dates - lag - 1, starts)]
    roots = xp.sqrt(powers * ~opens)
    rows *= (roots / xp.sqrt(state.variances[slots]))[:, None]
    products = rows.T @ rows

    terms = xp.column_stack([xp.ones(len(dates)), *family.columns(dates, starts)[: width - 1]])
    terms *= roots[:, None] * xp.asarray(family.kinds)[state.kinds[slots], :width]
    crosses = backend.run_totals(terms[:, :, None] * rows[:, None], slots)
    squares = backend.run_totals(terms[:, :, None] * terms[:, None], slots)
    squares += xp.diag(xp.array([prior.precision for prior in family.priors[:width]]))[None]
    flat = (-1, values.shape[1])
    products -= crosses.reshape(flat).T @ xp.linalg.solve(squares, crosses).reshape(flat)

    firsts = backend.run_totals(dates * opens, slots)
    powers = backend.run_totals(powers * opens, slots)
    rows = values[firsts] - (firsts > 0)[:, None] * values[firsts - 1]
    scales = family.opening_law(firsts, hyper.jumps[state.point]).scale
    mixing = backend.gamma(powers * (JUMP_DEGREES + 1) / 2)
    weights = (powers > 0) * 2 * mixing / (JUMP_DEGREES * scales**2 + rows[:, -1] ** 2)
    products += (rows * weights[:, None]).T @ rows

    precision = products[:-1, :-1] + xp.eye(basis.shape[1]) / hyper.season_spread**2
    pull = products[:-1, -1] - state.season / hyper.season_spread**2
    return state.season + xp.linalg.solve(precision, pull), precision
