"""The mean equation of an ARMA: its parameterisation, its update and its no-break fit."""

from collections import OrderedDict
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.distributions.arma import from_partial_autocorrelations
from jaxregimes.errors import check_integer
from jaxregimes.kernels.arma_errors import arma_errors, regime_geometry
from jaxregimes.kernels.manifold_mala import Geometry, manifold_mala
from jaxregimes.kernels.normal_wishart import Coefficients
from jaxregimes.protocol import Data, Scalar

MAX_ORDER = 24
_LANGEVIN_STEPS = 2
_OPTIMISER_STEPS = 200


def check_orders(model: object) -> dict[str, int]:
    """A model's options `p` and `q`, as far as it has them."""
    orders = {name: getattr(model, name) for name in ("p", "q") if hasattr(model, name)}
    return {name: check_integer(name, order, 0, MAX_ORDER) for name, order in orders.items()}


@dataclass(frozen=True)
class MeanEquation:
    """Works on standardised data. *Terms* are the intercept, AR and MA coefficients; *free* values
    are their unconstrained counterparts, on which the prior is normal."""

    p: int
    q: int

    @property
    def size(self) -> int:
        return 1 + self.p + self.q

    @property
    def names(self) -> list[str]:
        lags = [f"ar{i + 1}" for i in range(self.p)] + [f"ma{i + 1}" for i in range(self.q)]
        return ["intercept", *lags]

    def terms(self, free: Float[Array, "*batch size"]) -> Float[Array, "*batch size"]:
        """Stationary and invertible for any input: partial autocorrelations are tanh(free / 4)."""
        if free.ndim > 1:
            return jax.vmap(self.terms)(free)
        partials = jnp.tanh(free[1:] / 4) * (1 - jnp.finfo(free.dtype).eps)
        ar = from_partial_autocorrelations(partials[: self.p])
        ma = -from_partial_autocorrelations(-partials[self.p :])
        return jnp.concatenate([free[:1], ar, ma])

    def report(
        self, terms: Float[Array, "states size"], location: Scalar, scale: Scalar
    ) -> OrderedDict[str, Float[Array, " states"]]:
        """Named parameters in the data's units."""
        reversion = 1 - terms[:, 1 : self.p + 1].sum(axis=1)
        named = OrderedDict(zip(self.names, terms.T, strict=True))
        named["intercept"] = location * reversion + scale * terms[:, 0]
        reversion = jnp.where(reversion == 0, jnp.finfo(terms.dtype).eps, reversion)
        named["long_run_mean"] = location + scale * terms[:, 0] / reversion
        return named

    def regressors(self, data: Data) -> Float[Array, "capacity 1+p"]:
        return jnp.concatenate([jnp.ones((data.capacity, 1)), data.lagged], axis=1)

    def residuals(
        self, terms: Float[Array, "states size"], data: Data
    ) -> Float[Array, "capacity states"]:
        """What the intercept and AR terms of each state leave unexplained."""
        fitted = self.regressors(data)[:, None, :] * terms[None, :, : self.p + 1]
        return data.y[:, None] - fitted.sum(axis=2)

    def along(
        self, terms: Float[Array, "states size"], path: Int[Array, " capacity"], data: Data
    ) -> tuple[Float[Array, " capacity"], Float[Array, "capacity q"]]:
        """The residuals and the MA coefficients along a path."""
        rows = terms[path]
        fitted = (self.regressors(data) * rows[:, : self.p + 1]).sum(axis=1)
        return data.y - fitted, rows[:, self.p + 1 :]

    def errors(
        self, terms: Float[Array, "states size"], path: Int[Array, " capacity"], data: Data
    ) -> Float[Array, " capacity"]:
        return jnp.where(data.observed, arma_errors(*self.along(terms, path, data), data.n), 0.0)

    def move(
        self,
        key: PRNGKeyArray,
        coefficients: Coefficients,
        path: Int[Array, " capacity"],
        occupied: Bool[Array, " states"],
        weights: Float[Array, " capacity"],
        data: Data,
        step_size: Scalar,
    ) -> tuple[Coefficients, Scalar]:
        """Manifold MALA with the Gauss-Newton metric on each occupied regime in turn."""
        rank = jnp.where(occupied, jnp.cumsum(occupied) - 1, -1)

        def move_regime(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            values, accepted = carry
            state = jnp.argmax(rank == turn)
            others = self.along(self.terms(values), path, data)

            def geometry(free: Array) -> Geometry:
                fit = self._geometry(free, path == state, others, weights, data)
                deviation = free - coefficients.mean
                pull = (coefficients.precision * deviation[None, :]).sum(axis=1)
                return Geometry(
                    fit.log_density - (deviation * pull).sum() / 2,
                    fit.gradient - pull,
                    fit.metric + coefficients.precision,
                )

            free, chance = manifold_mala(
                jax.random.fold_in(key, turn), values[state], geometry, step_size, _LANGEVIN_STEPS
            )
            return values.at[state].set(free), accepted + chance

        start = (coefficients.values, jnp.zeros(()))
        values, accepted = lax.fori_loop(0, occupied.sum(), move_regime, start)
        return coefficients._replace(values=values), accepted / occupied.sum()

    def fit_without_breaks(self, data: Data) -> tuple[Float[Array, " size"], Scalar, Array]:
        """Free values near the least-squares fit, its error variance, and their standard errors."""
        weights = data.observed.astype(float)
        optimiser = optax.adam(optax.cosine_decay_schedule(0.5, _OPTIMISER_STEPS), b2=0.9)

        def step(_: Array, carry: tuple) -> tuple:
            free, memory = carry[:2]
            fit = self.geometry_throughout(free, weights, data)
            variance = -2 * fit.log_density / data.n + 1e-8
            # A light ridge picks one point when AR and MA roots cancel.
            updates, memory = optimiser.update(free / 25 - fit.gradient / variance, memory)
            errors = 1 / jnp.sqrt(jnp.diag(fit.metric) / variance + 1)
            return optax.apply_updates(free, updates), memory, variance, errors

        zeros = jnp.zeros(self.size)
        start = (zeros, optimiser.init(zeros), jnp.ones(()), zeros)
        last = lax.fori_loop(0, _OPTIMISER_STEPS, step, start)
        return last[0], last[2], last[3]

    def geometry_throughout(
        self, free: Float[Array, " size"], weights: Float[Array, " capacity"], data: Data
    ) -> Geometry:
        """Of the weighted sum of squares, were these values in force on every date."""
        unused = (data.y, jnp.zeros((data.capacity, self.q)))
        return self._geometry(free, jnp.ones(data.capacity, bool), unused, weights, data)

    def _geometry(
        self, free: Array, inside: Array, others: tuple[Array, Array], weights: Array, data: Data
    ) -> Geometry:
        fit = regime_geometry(
            self.terms(free), inside, data.y, self.regressors(data), *others, weights, data.n
        )
        jacobian = jax.jacfwd(self.terms)(free)
        return Geometry(
            fit.log_density, fit.gradient @ jacobian, jacobian.T @ fit.metric @ jacobian
        )
