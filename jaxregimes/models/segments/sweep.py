"""`Segments` under the general engines: prior draws, a Gibbs sweep and one more date, in JAX.

The sweep draws all breaks at once by the plain recursion, at a cost of the length squared.
"""

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxregimes.kernels.numerics.small import choose as either
from jaxregimes.kernels.segments.backends import NEVER, Traced, choose, log_total
from jaxregimes.models.segments.families.binding import Family, bind, log_extras
from jaxregimes.models.segments.families.normal import NormalSegments
from jaxregimes.models.segments.prior import SegmentHyper, length_law
from jaxregimes.models.segments.season import season_law
from jaxregimes.models.segments.state import Design, SegmentState
from jaxregimes.protocol import Data, Scalar


def draw_prior(design: Design, key: PRNGKeyArray, data: Data, hyper: SegmentHyper) -> SegmentState:
    backend = Traced(key)
    season = hyper.season_spread * backend.normal((len(design.waves),))
    family = bind(design, data, hyper, season, backend)
    point = choose(hyper.log_weights, backend.uniform(()), jnp)
    lengths = length_law(design, hyper.extra_lengths[point], jnp)

    def step(age: Array, uniform: Array) -> tuple[Array, Array]:
        opens = (age == 0) | (uniform < lengths.hazard(age))
        return jnp.where(opens, 1, age + 1), opens

    _, opens = lax.scan(step, jnp.zeros((), int), backend.uniform((data.capacity,)))
    opens &= jnp.arange(data.capacity) < family.sample.size
    return _with_parameters(family, opens, jnp.zeros((design.terms, data.capacity)), point, season)


def log_likelihood(
    design: Design, state: SegmentState, data: Data, hyper: SegmentHyper
) -> Float[Array, " capacity"]:
    family = bind(design, data, hyper, state.season, Traced())
    used = jnp.arange(data.capacity) < family.sample.size
    logs = jnp.where(used, family.log_density(state), 0.0)
    return log_extras(design, data, hyper, Traced()).at[family.sample.dates].add(logs)


def sweep(
    design: Design, key: PRNGKeyArray, state: SegmentState, data: Data, hyper: SegmentHyper
) -> SegmentState:
    """The season; then, with the segments' parameters integrated out, the breaks and the point of
    the grid; then those parameters."""
    backend, season = Traced(key), state.season
    family = bind(design, data, hyper, season, backend)
    if design.periods:
        assert isinstance(family, NormalSegments)
        mean, precision = season_law(family, state)
        root = jnp.linalg.cholesky(precision)
        season = mean + solve_triangular(root.T, backend.normal(mean.shape), lower=False)
        family = bind(design, data, hyper, season, backend)
    opens = _draw_breaks(family, state.point)

    dates, slots = jnp.arange(data.capacity), jnp.cumsum(opens) - 1
    members = slots[:, None] == dates[None]
    sums = family.terms(dates, lax.cummax(dates * opens)) @ members.astype(float)
    sizes = (members & (dates < family.sample.size)[:, None]).sum(axis=0)[:, None]
    lengths = length_law(design, hyper.extra_lengths[None], jnp)
    last = (dates == slots[-1])[:, None]
    logs = jnp.where(last, lengths.log_at_least(sizes), lengths.log_exactly(sizes))
    logs += family.log_evidence(sums)[family.layers].T
    logs = jnp.where(sizes > 0, logs, 0.0) + jnp.where(opens[:, None], family.log_openings(), 0.0)
    point = choose(hyper.log_weights + logs.sum(axis=0), backend.uniform(()), jnp)
    return _with_parameters(family, opens, sums, point, season)


def advance(
    design: Design, key: PRNGKeyArray, state: SegmentState, data: Data, hyper: SegmentHyper
) -> tuple[SegmentState, Scalar]:
    backend = Traced(key)
    family = bind(design, data, hyper, state.season, backend)
    sample, slot = family.sample, state.count
    age = sample.size - 1 - sample.position(state.starts[slot - 1], jnp)
    hazard = length_law(design, hyper.extra_lengths[state.point], jnp).hazard(age)
    opens = (sample.dates[sample.size - 1] == data.n - 1) & (backend.uniform(()) < hazard)
    kinds, coefficients, variances = family.draw(jnp.zeros((design.terms, 1)), state.point[None])
    broken = state._replace(
        count=slot + 1,
        starts=state.starts.at[slot].set(data.n - 1),
        kinds=state.kinds.at[slot].set(kinds[0]),
        coefficients=state.coefficients.at[slot].set(coefficients[0]),
        variances=state.variances.at[slot].set(variances[0]),
    )
    state = either(opens, broken, state)
    return state, data.temperature * log_likelihood(design, state, data, hyper)[data.n - 1]


def _draw_breaks(family: Family, point: Array) -> Bool[Array, " capacity"]:
    design, size = family.design, family.sample.size
    dates, layer = jnp.arange(len(family.sample.y)), jnp.asarray(family.layers)[point]
    lengths = length_law(design, family.hyper.extra_lengths[point], jnp)
    openings = family.log_openings()[:, point]

    def forward(carry: tuple, row: tuple) -> tuple[tuple, Array]:
        """Also draws the start that a segment would have if it ended here."""
        (sums, opened, closed), (date, uniform) = carry, row
        sums += family.terms(date, dates)
        opened = jnp.where(dates == date, closed + openings[date], opened)
        ages = date + 1 - dates
        lasting = jnp.where(date == size - 1, lengths.log_at_least(ages), lengths.log_exactly(ages))
        logs = jnp.where(ages > 0, opened + family.log_evidence(sums)[layer] + lasting, 4 * NEVER)
        return (sums, opened, log_total(logs, jnp)), choose(logs, uniform, jnp)

    def backward(start: Array, row: tuple) -> tuple[Array, Array]:
        date, chosen = row
        start = jnp.where(date == start - 1, chosen, start)
        return start, (date == start) & (date < size)

    blank = (jnp.zeros((design.terms, len(dates))), jnp.zeros(len(dates)), jnp.zeros(()))
    _, chosen = lax.scan(forward, blank, (dates, family.backend.uniform(dates.shape)))
    return lax.scan(backward, jnp.asarray(size, int), (dates, chosen), reverse=True)[1]


def _with_parameters(
    family: Family, opens: Array, sums: Array, point: Array, season: Array
) -> SegmentState:
    (firsts,) = jnp.nonzero(opens, size=len(opens))
    kinds, coefficients, variances = family.draw(sums, jnp.full(len(opens), point))
    starts, count = family.sample.dates[firsts].astype(jnp.int32), opens.sum(dtype=jnp.int32)
    return SegmentState(
        count, starts, kinds, coefficients, variances, point.astype(jnp.int32), season
    )
