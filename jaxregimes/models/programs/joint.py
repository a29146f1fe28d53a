"""Several observations of a program, read as one with a column for each series."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.errors import InputError
from jaxregimes.models.core.emission import DateLaw, Emission, Memory
from jaxregimes.models.core.paths import Paths, States
from jaxregimes.models.programs.observations import Observation, RegimeChain, series_data
from jaxregimes.protocol import Data, Future, Scalar

Site = dict[str, Any]


class _Columns(NamedTuple):
    """Where an array's values for one date lie in the joint one."""

    first: int
    shape: tuple[int, ...]

    def of(self, joint: Any) -> Array:
        own = joint[..., self.first : self.first + math.prod(self.shape)]
        return own.reshape(joint.shape[:-1] + self.shape)


class _Part(NamedTuple):
    observation: Observation
    chains: list[int]
    values: _Columns
    exog: _Columns | None


@dataclass(frozen=True)
class _JointObservation(Emission):
    """Given the states, the parts are independent. It is its own emission."""

    parts: tuple[_Part, ...]
    chains: tuple[RegimeChain, ...]
    lags: int

    number_of = Observation.number_of

    @property
    def emission(self) -> Emission:
        return self

    def law(self, states: States, memory: Memory, row: Any) -> DateLaw:
        laws = [
            part.observation.emission.law(
                [states[chain] for chain in part.chains],
                memory._replace(values=part.values.of(memory.values)),
                part.exog and part.exog.of(row),
            )
            for part in self.parts
        ]
        return _JointLaw(laws, [part.values for part in self.parts])


@dataclass(frozen=True)
class _JointLaw(DateLaw):
    laws: Sequence[DateLaw]
    columns: Sequence[_Columns]

    def log_density(self, y: Array) -> Scalar:
        return sum((law.log_density(own) for law, own in self._each(y)), jnp.zeros(()))

    def draw(self, key: PRNGKeyArray) -> Array:
        keys = jax.random.split(key, len(self.laws))
        return jnp.hstack([law.draw(own) for law, own in zip(self.laws, keys, strict=True)])

    def summary(self, key: PRNGKeyArray, y: Array) -> tuple[Array, Array, Array]:
        parts = [law.summary(key, own) for law, own in self._each(y)]
        mean, below, above = map(jnp.hstack, zip(*parts, strict=True))
        return mean, below, above

    def future(self, draw: Array) -> Future:
        parts: list[Any] = [law.future(own) for law, own in self._each(draw)]
        draws, locations, scales = (jnp.hstack([part[i] for part in parts]) for i in range(3))
        laws = tuple(part.law for part in parts for _ in range(part.draws.size))
        return Future(draws, locations, scales, law=laws)

    def _each(self, y: Array) -> Iterator[tuple[DateLaw, Array]]:
        return zip(self.laws, (columns.of(y) for columns in self.columns), strict=True)


class _JointSeries(NamedTuple):
    """What is read of a `RegimeSeries`."""

    observation: _JointObservation
    paths: Paths
    presample: Float[Array, "lags columns"]
    exog: Float[Array, "dates columns"] | None

    def data(self, y: Array) -> Data:
        return series_data(self.presample, y, self.exog)


def joined(sites: Sequence[Site]) -> Site:
    """One site for them all, with their series, and any different `exog`, side by side."""
    if len(sites) == 1:
        return sites[0]
    series, names = [site["fn"] for site in sites], [site["name"] for site in sites]
    if (
        len({(own.observation.lags, len(own.paths.T), own.observation.q) for own in series}) > 1
        or series[0].observation.q
    ):
        raise InputError(
            f"The observations {names} must have the same length and the same lags, and no MA "
            "terms. Give them the same dates, and each the largest lags, even if it reads fewer."
        )
    chains = {chain.name: chain for own in series for chain in own.observation.chains}
    paths = {
        chain.name: path
        for own in series
        for chain, path in zip(own.observation.chains, own.paths, strict=True)
    }
    tables = {id(own.given_exog): own.exog for own in series if own.exog is not None}
    exog, exog_columns = _side_by_side(list(tables.values()))
    y, columns = _side_by_side([site["value"] for site in sites])
    parts = tuple(
        _Part(
            own.observation,
            [list(chains).index(chain.name) for chain in own.observation.chains],
            values,
            dict(zip(tables, exog_columns, strict=True)).get(id(own.given_exog)),
        )
        for own, values in zip(series, columns, strict=True)
    )
    presamples = [
        own.data(site["value"]).presample for own, site in zip(series, sites, strict=True)
    ]
    observation = _JointObservation(parts, tuple(chains.values()), series[0].observation.lags)
    whole = _JointSeries(
        observation, jnp.stack(list(paths.values())), _side_by_side(presamples)[0], exog
    )
    return {"name": ", ".join(names), "fn": whole, "value": y}


def _side_by_side(arrays: list[Array]) -> tuple[Any, list[_Columns]]:
    widths = [math.prod(array.shape[1:]) for array in arrays]
    columns = [_Columns(sum(widths[:i]), array.shape[1:]) for i, array in enumerate(arrays)]
    tables = [array.reshape(len(array), width) for array, width in zip(arrays, widths, strict=True)]
    return jnp.hstack(tables) if tables else None, columns
