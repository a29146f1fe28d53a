"""The observation equation of any ARMA whose parameters follow chains: its errors, its piece of
the program, and the moves of its paths."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int8, PRNGKeyArray

from jaxregimes.kernels.paths.arma_emissions import ARMAEmissions
from jaxregimes.kernels.paths.forward_backward import sample_path
from jaxregimes.kernels.paths.klaassen import klaassen_move
from jaxregimes.kernels.regression import student_t
from jaxregimes.models.parts.covariates import site_name
from jaxregimes.models.parts.layout import Layout
from jaxregimes.models.parts.mean_equation import MeanEquation, along
from jaxregimes.models.parts.regimes import Regimes
from jaxregimes.models.parts.transitions import FixedTransitions
from jaxregimes.protocol import Data, Hyper, Rates, Scalar, side_key
from jaxregimes.runtime.lazy import lazy

numpyro = lazy("numpyro")


@dataclass(frozen=True)
class Equation:
    """Errors are normal, or normal given a random scale. It works on standardised data."""

    mean: MeanEquation
    layout: Layout
    transitions: FixedTransitions = field(default_factory=FixedTransitions)

    @classmethod
    def joint(cls, mean: MeanEquation) -> "Equation":
        """With one chain for all parameters."""
        return cls(mean, Layout.joint(mean.size))

    def observe(
        self,
        y: Float[Array, " dates"] | None,
        terms: Float[Array, "states size"],
        variances: Float[Array, " states"],
        paths: list[Array],
        hyper: Hyper,
        exog: Float[Array, "length columns"] | None = None,
        degrees: Scalar | None = None,
    ) -> None:
        """The end of the program: each date's parameters in the data's units, and the series."""
        from jaxregimes.distributions.arma import ARMASeries

        mean, p, layout, stacked = self.mean, self.mean.p, self.layout, jnp.stack(paths)
        units = hyper.exog if mean.exog else None
        rows = along(terms, layout.term_paths(stacked))
        named = mean.report(rows, hyper.location, hyper.scale, units)
        terms = jnp.stack([numpyro.deterministic(site_name(n), named[n]) for n in mean.names], 1)
        terms = terms if exog is None else mean.without_exog(terms, exog)
        variance = hyper.scale**2 * variances[layout.variance_path(stacked)]
        scale = numpyro.deterministic("variance", variance) ** 0.5
        series: Any = None if y is None else jnp.asarray(y, float)
        presample = jnp.full(p, hyper.location) if series is None else series[:p]
        ar, ma = terms[:, 1 : p + 1], terms[:, p + 1 :]
        law = ARMASeries(presample, terms[:, 0], ar, ma, scale, degrees)
        numpyro.sample("y", law, obs=None if series is None else series[p:])

    def rows(self, regimes: Regimes) -> Float[Array, "dates size"]:
        return along(regimes.terms, self.layout.term_paths(regimes.paths))

    def log_precisions(self, regimes: Regimes) -> Float[Array, " dates"]:
        return regimes.log_precisions[self.layout.variance_path(regimes.paths)]

    def errors(self, regimes: Regimes, data: Data) -> Float[Array, " capacity"]:
        return self.mean.errors(self.rows(regimes), data)

    def squares(self, regimes: Regimes, data: Data) -> Float[Array, " capacity"]:
        """The standardised errors, squared."""
        return self.errors(regimes, data) ** 2 * jnp.exp(self.log_precisions(regimes))

    def with_scales(
        self, key: PRNGKeyArray, regimes: Regimes, data: Data, unseen: Array | bool = False
    ) -> Data:
        """Valid until something moves with the scales integrated out."""
        if regimes.degrees is None:
            return data
        squares = self.squares(regimes, data)
        return data._replace(
            scales=student_t.draw_scales(key, squares, data.powers, regimes.degrees, unseen)
        )

    def emissions(self, regimes: Regimes, data: Data, chain: int = 0) -> ARMAEmissions:
        """Each date's likelihood in each state of a chain, given the other chains."""
        mean, owned = self.mean, np.array(self.layout.term_owners) == chain
        residuals = mean.residuals(regimes.terms * owned[None], data)
        ma = regimes.terms[:, mean.width :]
        if not owned.all():
            rows = self.rows(regimes)
            residuals += (mean.unexplained(rows * ~owned[None], data) - data.y)[:, None]
            if not owned[mean.width :].all():
                ma = jnp.where(
                    owned[None, None, mean.width :], ma[None], rows[:, None, mean.width :]
                )
        logs = regimes.log_precisions[None, :]
        if self.layout.variance_owner != chain:
            logs = self.log_precisions(regimes)[:, None]
        weights, powers = data.weights[:, None], data.powers[:, None]
        return ARMAEmissions(residuals, ma, weights * jnp.exp(logs), powers * logs / 2)

    def move_path(
        self, key: PRNGKeyArray, regimes: Regimes, data: Data, chain: int = 0
    ) -> tuple[Int8[Array, "chains capacity"], Rates]:
        """An exact draw if each date's likelihood needs its own state alone, with any Student-t
        scales integrated out, and otherwise Klaassen's block move."""
        moves = self.transitions.moves(regimes, chain, data.exog_from(0, data.capacity))
        law, rates, logs = (regimes.log_initial[chain], moves), {}, regimes.log_precisions[None]
        aftermath = self.transitions.aftermath(regimes, chain)
        if chain in self.layout.blocks and (self.mean.q or aftermath):
            emissions = self.emissions(
                regimes, self.with_scales(side_key(key), regimes, data), chain
            )
            if not self.mean.q:
                emissions = emissions._replace(ma=jnp.zeros((logs.size, 1)))
            path, rates["path_blocks"] = klaassen_move(
                key, regimes.paths[chain], *law, emissions, data.n, aftermath=aftermath
            )
        else:
            if chain in self.layout.blocks:
                errors = self.emissions(regimes, data, chain).residuals
            else:
                errors = self.errors(regimes, data)[:, None]
            if self.layout.variance_owner != chain:
                logs = self.log_precisions(regimes)[:, None]
            table = data.powers[:, None] * regimes.log_density(errors, logs)
            path = sample_path(key, *law, table, data.n)
        return regimes.paths.at[chain].set(path.astype(regimes.paths.dtype)), rates
