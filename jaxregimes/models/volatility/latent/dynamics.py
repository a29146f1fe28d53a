"""The latent log variance of the stochastic volatility models, and its parameters."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.distributions.formulas import log_error_density
from jaxregimes.kernels.volatility import log_volatility
from jaxregimes.kernels.volatility.log_volatility import AR1, Conditional
from jaxregimes.models.volatility.latent.prior import VolatilityPrior
from jaxregimes.protocol import Data, Rates, Scalar
from jaxregimes.runtime.lazy import lazy

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")

# Along the first, the stationary variance stays put, which the data know far better than its parts.
_DIRECTIONS = {
    "vol_of_vol": (1.0, -1.0, 0.0),
    "persistence": (0.0, 1.0, 0.0),
    "degrees": (0.0, 0.0, 1.0),
}
TARGET_ACCEPTANCE = dict.fromkeys(_DIRECTIONS, 0.44) | {"log_variance": 0.8}
_WALK_STEPS = 6  # a sweep, over all directions; a mixture's states are what holds it back
_MOST_LEEWAY = 0.7


class Latent(NamedTuple):
    path: Float[Array, " capacity"]
    level: Scalar
    free: Float[Array, " 3"]  # log vol-of-vol, atanh persistence, log(degrees of freedom - 2)

    @property
    def process(self) -> AR1:
        return AR1(self.level, jnp.tanh(self.free[1]), jnp.exp(self.free[0]))


@dataclass(frozen=True)
class Dynamics:
    """In a mixture the level is zero, since the states' variances set it."""

    prior: VolatilityPrior
    mixture: bool
    student: bool

    @property
    def _laws(self) -> dict[str, Any]:
        return self.prior.dynamics_laws(self.student)

    def degrees(self, latent: Latent) -> Scalar | None:
        return 2 + jnp.exp(latent.free[2]) if self.student else None

    def program(self, length: int) -> Latent:
        """The path is written through its standardised shocks, which suits NUTS too."""
        latent = self._from_sites(
            {name: numpyro.sample(name, law) for name, law in self._laws.items()}
        )
        if not self.mixture:
            spread = self.prior.level_spread(latent.process.persistence)
            latent = latent._replace(level=numpyro.sample("level", dist.Normal(0.0, spread)))
        shocks = numpyro.sample("shocks", dist.Normal(jnp.zeros(length)).to_event(1))
        return latent._replace(
            path=numpyro.deterministic("log_variance", latent.process.simulate(shocks))
        )

    def sites(self, latent: Latent, n: int) -> dict[str, Array]:
        sites = self._parameters(latent.free) | {
            "shocks": latent.process.shocks(latent.path[:n], jnp.ones(n, bool))
        }
        return sites if self.mixture else sites | {"level": latent.level}

    def scalars(self, latent: Latent) -> dict[str, Scalar]:
        named = {"persistence": latent.process.persistence, "vol_of_vol": latent.process.scale}
        return named | ({"degrees_of_freedom": 2 + jnp.exp(latent.free[2])} if self.student else {})

    def draw_prior(self, key: PRNGKeyArray, length: int) -> Latent:
        return numpyro.handlers.block(numpyro.handlers.seed(self.program, key))(length)

    def start(self, normals: Float[Array, " 3"], squares: Array, data: Data) -> Latent:
        """A smoothed moving average of the squared errors, under scattered persistent dynamics."""
        level = jnp.log((data.powers * squares).sum() / data.n)
        rough = log_volatility.rough_path(squares, data.powers, level)
        free = jnp.array([-2.5 if self.mixture else -1.7, 2.3, 2.0]) + 0.3 * normals
        return Latent(rough, jnp.zeros(()) if self.mixture else level, free)

    def update(
        self,
        key: PRNGKeyArray,
        latent: Latent,
        squares: Array,
        floors: Array,
        data: Data,
        step_sizes: Rates,
    ) -> tuple[Latent, Rates]:
        """Leave the posterior invariant, given squared errors of variance exp(path) + `floors`."""
        path_key, level_key = jax.random.split(key)
        powers, moves = data.powers, list(_DIRECTIONS)[: 2 + self.student]

        def conditional(free: Array) -> Conditional:
            moved = latent._replace(free=free)
            degrees, process = self.degrees(moved), moved.process

            def derivatives(path: Array) -> tuple[Array, Array]:
                precision = jnp.where(data.observed, jnp.exp(-path), 0.0)
                own = 1 / (1 + floors * precision)  # the path's share of the variance
                ratio = curvature = squares * precision * own
                if degrees is not None:
                    share = ratio / (ratio + degrees - 2)
                    ratio = (degrees + 1) * share
                    curvature = ratio * (1 - share)
                return powers * own * (ratio - 1) / 2, powers * own**2 * curvature / 2

            def log_likelihood(path: Array) -> Array:
                return jnp.where(
                    data.observed, powers * log_error_density(squares, path, degrees, floors), 0.0
                ).sum()

            return Conditional(process, log_likelihood, derivatives, self.log_prior(moved))

        reach = 2 / jnp.sqrt(1 + powers.sum() / 50)
        directions = jnp.stack(
            [reach * step_sizes[move] * jnp.array(_DIRECTIONS[move]) for move in moves]
        )
        rough = log_volatility.rough_path(squares + floors, powers, latent.level)
        path, free, chances, chance = log_volatility.update(
            path_key,
            latent.path,
            latent.free,
            conditional,
            jnp.tile(directions, (1 if self.mixture else _WALK_STEPS // len(moves), 1)),
            step_sizes["log_variance"],
            rough,
            data.n,
            jnp.minimum(2 * reach, _MOST_LEEWAY),
        )
        chances = chances.reshape(-1, len(moves)).mean(axis=0)
        latent = Latent(jnp.where(data.observed, path, 0.0), latent.level, free)
        if not self.mixture:
            slope, information = log_volatility.level_likelihood(
                latent.process, path, data.observed
            )
            precision = information + 1 / self.prior.level_spread(latent.process.persistence) ** 2
            centre = (slope + information * latent.level) / precision
            latent = latent._replace(
                level=centre + jax.random.normal(level_key) / jnp.sqrt(precision)
            )
        return latent, dict(zip(moves, chances, strict=True)) | {"log_variance": chance}

    def _parameters(self, free: Array) -> dict[str, Array]:
        values = {
            "shock_variance": jnp.exp(2 * free[0]),
            "persistence": jnp.tanh(free[1]),
            "excess_degrees": jnp.exp(free[2]),
        }
        return {name: values[name] for name in self._laws}

    def _from_sites(self, sites: dict[str, Array]) -> Latent:
        excess = jnp.log(sites.get("excess_degrees", 1.0))
        free = jnp.stack(
            [jnp.log(sites["shock_variance"]) / 2, jnp.arctanh(sites["persistence"]), excess]
        )
        return Latent(jnp.zeros(0), jnp.zeros(()), free)

    def log_prior(self, latent: Latent) -> Scalar:
        """Of the free values, and of the level given them."""
        values, persistence = self._parameters(latent.free), latent.process.persistence
        total = 2 * latent.free[0] + jnp.log1p(-(persistence**2)) + self.student * latent.free[2]
        for name, law in self._laws.items():
            total += jnp.where(law.support(values[name]), law.log_prob(values[name]), -jnp.inf)
        if not self.mixture:
            total += dist.Normal(0.0, self.prior.level_spread(persistence)).log_prob(latent.level)
        return total
