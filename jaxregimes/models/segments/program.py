"""The definition of `Segments`, as a NumPyro program.

A site with a row for each date gives a segment the row of its first date, and the rest are idle.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.kernels.segments import regression
from jaxregimes.models.segments.families.binomial import prior_shapes
from jaxregimes.models.segments.families.normal import column_priors
from jaxregimes.models.segments.prior import JUMP_DEGREES, SegmentHyper, length_law
from jaxregimes.models.segments.state import Design, SegmentState


class Sequential(dist.Distribution):
    """Values in a row. `law(t, past)` is that of each, and `remember(t, past, value)` the next
    `past`."""

    def __init__(self, n: int, past: Any, law: Callable, remember: Callable, support: Any) -> None:
        self.past, self.law, self.remember, self._support = past, law, remember, support
        super().__init__(event_shape=(n,))

    @property
    def support(self) -> Any:
        return dist.constraints.independent(self._support, 1)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        def step(past: Any, t: Array) -> tuple[Any, Array]:
            value = self.law(t, past).sample(jax.random.fold_in(key, t))
            return self.remember(t, past, value), value

        return lax.scan(step, self.past, jnp.arange(*self.event_shape))[1]

    def log_prob(self, value: Array) -> Array:
        def step(past: Any, t: Array) -> tuple[Any, Array]:
            return self.remember(t, past, values[t]), self.law(t, past).log_prob(values[t])

        values = jnp.asarray(value)
        return lax.scan(step, self.past, jnp.arange(*self.event_shape))[1].sum()


def program(
    design: Design,
    y: Float[Array, " dates"] | None,
    hyper: SegmentHyper,
    exog: Float[Array, "dates columns"],
    times: Float[Array, " dates"],
) -> None:
    n, dates = len(times), jnp.arange(len(times))
    point = numpyro.sample("point", dist.Categorical(logits=hyper.log_weights))
    lengths = length_law(design, hyper.extra_lengths[point], jnp)
    renewals = Sequential(
        n,
        jnp.zeros((), int),
        lambda t, age: dist.Bernoulli(jnp.where(t > 0, lengths.hazard(age), 0.0)),
        lambda t, age, breaks: jnp.where(breaks, 1, age + 1),
        dist.constraints.boolean,
    )
    starts = lax.cummax(dates * numpyro.sample("breaks", renewals))
    jump = hyper.jumps[point]
    if design.binomial:
        rates = numpyro.sample("rate", dist.Beta(*prior_shapes(hyper.location, jump)).expand([n]))
        numpyro.sample("y", dist.Binomial(exog[:, 0].astype(int), rates[starts]), obs=y)
        return
    if design.counts:
        rates = numpyro.sample("rate", dist.Gamma(jump, jump / hyper.location).expand([n]))
        numpyro.sample("y", dist.Poisson(rates[starts] * exog[:, 0]), obs=y)
        return

    precisions = numpyro.sample("precision", dist.Gamma(hyper.shape, hyper.shape).expand([n]))
    columns = []
    for name, prior in zip(_column_names(design), column_priors(design, hyper), strict=True):
        mean = 0.0 if prior.mean is None else prior.mean
        column = numpyro.sample(name, dist.Normal(mean, (precisions * prior.precision) ** -0.5))
        if prior.chance is not None:
            column *= numpyro.sample(f"has_{name}", dist.Bernoulli(prior.chance).expand([n]))
        columns.append(column[starts])
    coefficients, centre = jnp.stack(columns, axis=1), jnp.full(n, hyper.location)
    if design.periods:
        waves = dist.Normal(0.0, hyper.season_spread).expand([len(design.waves)])
        basis = design.season_basis(times / hyper.tick, jnp)
        centre += hyper.scale * basis @ numpyro.sample("season", waves)
    known = (exog - hyper.exog_centres[None]) / hyper.exog_spreads[None]
    if design.trend:
        known = jnp.column_stack([known, times / hyper.step])

    def law(t: Array, past: tuple[Array, Array]) -> dist.Distribution:
        first, recent = past
        row = jnp.concatenate(
            [jnp.ones(1), known[t] - known[starts[t]], recent[: design.lags] - first]
        )
        opens = starts[t] == t
        mean = jnp.where(opens, recent[0], first + row @ coefficients[t])
        scale = jnp.where(
            opens, jnp.where(t > 0, jump, hyper.spread), precisions[starts[t]] ** -0.5
        )
        place = (centre[t] + hyper.scale * mean, hyper.scale * scale)
        either = dist.Categorical(logits=jnp.log(jnp.array([opens, ~opens], float)))
        return dist.MixtureGeneral(
            either, [dist.StudentT(JUMP_DEGREES, *place), dist.Normal(*place)]
        )

    def remember(t: Array, past: tuple[Array, Array], value: Array) -> tuple[Array, Array]:
        """A segment's first value stands in for the lags before it."""
        (first, recent), value, opens = past, (value - centre[t]) / hyper.scale, starts[t] == t
        recent = jnp.where(opens, value, jnp.concatenate([value[None], recent[:-1]]))
        return jnp.where(opens, value, first), recent

    blank = (jnp.zeros(()), jnp.zeros(max(design.lags, 1)))
    numpyro.sample("y", Sequential(n, blank, law, remember, dist.constraints.real), obs=y)


def sites(design: Design, state: SegmentState, n: int, hyper: SegmentHyper) -> dict[str, Array]:
    later = jnp.arange(1, len(state.starts)) < state.count
    slots = (later[:, None] & (state.starts[1:, None] <= jnp.arange(n)[None])).sum(axis=0)
    found = {"point": state.point, "breaks": jnp.diff(slots, prepend=0)}
    coefficients = jnp.asarray(state.coefficients)[slots]
    if design.counts:
        return found | {"rate": coefficients[:, 0]}
    found["precision"] = 1 / jnp.asarray(state.variances)[slots]
    optional = [prior.chance is not None for prior in column_priors(design, hyper)]
    used = jnp.asarray(regression.kinds(optional), int)[jnp.asarray(state.kinds)[slots]]
    for i, name in enumerate(_column_names(design)):
        found[name] = coefficients[:, i]
        if optional[i]:
            found[f"has_{name}"] = used[:, i]
    return found | ({"season": state.season} if design.periods else {})


def _column_names(design: Design) -> list[str]:
    time = ["slope"] if design.trend else []
    return ["constant", *design.regressors, *time, *(f"ar{i + 1}" for i in range(design.lags))]
