"""The mean equation of an ARMA: its parameterisation, its update and its no-break fit."""

import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.distributions.formulas import from_partial_autocorrelations
from jaxregimes.errors import check_integer
from jaxregimes.kernels.metropolis.manifold_mala import Geometry, manifold_mala
from jaxregimes.kernels.numerics.loops import unsigned
from jaxregimes.kernels.numerics.small import membership, vector_matrix
from jaxregimes.kernels.regression.arma_errors import arma_errors, regime_geometry
from jaxregimes.kernels.regression.normal_wishart import Coefficients
from jaxregimes.protocol import Data, Scalar
from jaxregimes.runtime.lazy import lazy

optax = lazy("optax")

MAX_ORDER = 24
_LANGEVIN_STEPS = 2
_OPTIMISER_STEPS = 200


def check_orders(model: object) -> dict[str, int]:
    """A model's options `p` and `q`, as far as it has them."""
    orders = {name: getattr(model, name) for name in ("p", "q") if hasattr(model, name)}
    return {name: check_integer(name, order, 0, MAX_ORDER) for name, order in orders.items()}


class ExogUnits(NamedTuple):
    """Models work on (exog - centres) / scales."""

    centres: Float[Array, " columns"]
    scales: Float[Array, " columns"]

    def standard(self, exog: Any) -> Float[Array, "dates columns"]:
        return (exog - self.centres[None]) / self.scales[None]


@dataclass(frozen=True)
class MeanEquation:
    """Works on standardised data. *Terms* are the intercept and the AR, regression and MA
    coefficients; *free* values are their unconstrained counterparts, whose prior is normal."""

    p: int
    q: int
    exog: tuple[str, ...] = ()
    # Of "ar" and "ma", those whose coefficients switch apart and so cannot be constrained jointly.
    loose: tuple[str, ...] = ()

    @property
    def width(self) -> int:
        """The number of terms that multiply something known."""
        return 1 + self.p + len(self.exog)

    @property
    def size(self) -> int:
        return self.width + self.q

    @property
    def names(self) -> list[str]:
        ar, ma = [f"ar{i + 1}" for i in range(self.p)], [f"ma{i + 1}" for i in range(self.q)]
        return ["intercept", *ar, *self.exog, *ma]

    @property
    def bounded(self) -> Bool[np.ndarray, " size"]:
        """The AR and MA terms. The errors are linear in the other terms' free values."""
        places = np.arange(self.size)
        return ((places > 0) & (places <= self.p)) | (places >= self.width)

    def spread(self, columns: np.ndarray) -> tuple[Bool[np.ndarray, "1 size"], np.ndarray]:
        """A mask of these terms, and the index that takes their values to their places in it."""
        owned = np.isin(np.arange(self.size), columns)
        return owned[None, :], np.maximum(np.cumsum(owned) - 1, 0)

    def owned_by(self, owners: tuple[int, ...]) -> "MeanEquation":
        """Given the chain that drives each term."""
        families = {"ar": owners[1 : 1 + self.p], "ma": owners[self.width :]}
        loose = tuple(name for name, chains in families.items() if len(set(chains)) > 1)
        return replace(self, loose=loose)

    def terms(self, free: Float[Array, "*batch size"]) -> Float[Array, "*batch size"]:
        """Partial autocorrelations are tanh(free / 4), so any input is stationary and invertible.
        Loose coefficients only keep within the range that such polynomials span."""
        if free.ndim > 1:
            return jax.vmap(self.terms)(free)

        def polynomial(family: str, values: Array) -> Array:
            if family in self.loose:
                bounds = jnp.array(coefficient_bounds(len(values)), values.dtype)
                return bounds * jnp.tanh(values / (4 * bounds))
            partials = jnp.tanh(values / 4) * (1 - jnp.finfo(free.dtype).eps)
            return from_partial_autocorrelations(partials)

        ar, ma = polynomial("ar", free[1 : 1 + self.p]), -polynomial("ma", -free[self.width :])
        return jnp.concatenate([free[:1], ar, free[1 + self.p : self.width], ma])

    def free(
        self, terms: Float[Array | np.ndarray, "states size"], most: float = np.inf, xp: Any = jnp
    ) -> Float[Array, "states size"]:
        """The inverse of `terms`. It is NaN out of bounds, unless the partial autocorrelations are
        held to `most` in size."""

        def polynomial(family: str, values: Any) -> Array:
            if family in self.loose:
                bounds = np.array([coefficient_bounds(values.shape[1])], float)
                return 4 * bounds * xp.arctanh((values / bounds).clip(-most, most))
            partials = values[:, :0]
            while values.shape[1]:  # Durbin-Levinson, backwards
                last, rest = values[:, -1:].clip(-most, most), values[:, :-1]
                values = (rest + last * rest[:, ::-1]) / (1 - last**2)
                partials = xp.concatenate([last, partials], axis=1)
            return 4 * xp.arctanh(partials)

        ar, rest = terms[:, 1 : 1 + self.p], terms[:, 1 + self.p : self.width]
        ma = -polynomial("ma", -terms[:, self.width :])
        return xp.concatenate([terms[:, :1], polynomial("ar", ar), rest, ma], axis=1)

    def log_ar_slopes(self, free: Float[Array, "states size"]) -> Float[Array, "states p"]:
        """They add up to the log Jacobian of a regime's AR terms in the free ones (Jones 1987)."""
        loose, lags = "ar" in self.loose, np.arange(1, 1 + self.p)[None]
        twice = free[:, 1 : 1 + self.p] / (2 * np.array([coefficient_bounds(self.p)]) ** loose)
        below, above = (math.log(2) + jax.nn.log_sigmoid(sign * twice) for sign in (-1, 1))
        lags = lags ** (not loose)
        return below * (1 + lags // 2) + above * (1 + (lags - 1) // 2) - math.log(4)

    def prior_variances(self, unbounded: Any, xp: Any = jnp) -> Float[Array, " size"]:
        """Of a normal law that can stand in for the terms' prior, given those of the unbounded
        ones. A first AR or MA term is nearly uniform."""
        lags = np.concatenate([np.arange(1 + self.p), [0] * len(self.exog), 1 + np.arange(self.q)])
        return xp.where(lags > 0, 1 / 3 / np.maximum(lags, 1), unbounded)

    def report(
        self,
        terms: Float[Array, "states size"],
        location: Scalar,
        scale: Scalar,
        units: ExogUnits | None = None,
    ) -> OrderedDict[str, Float[Array, " states"]]:
        """Named parameters in the data's units."""
        reversion = 1 - terms[:, 1 : self.p + 1].sum(axis=1)
        named = OrderedDict(zip(self.names, terms.T, strict=True))
        named["intercept"] = location * reversion + scale * terms[:, 0]
        for i, name in enumerate(self.exog):
            assert units is not None
            named[name] *= scale / units.scales[i]
            named["intercept"] -= named[name] * units.centres[i]
        reversion = jnp.where(reversion == 0, jnp.finfo(terms.dtype).eps, reversion)
        named["long_run_mean"] = location + scale * terms[:, 0] / reversion
        return named

    def regressors(self, data: Data) -> Float[Array, "capacity width"]:
        exog = data.exog_from(0, data.capacity)[:, : len(self.exog)]
        return jnp.concatenate([jnp.ones((data.capacity, 1)), data.lagged, exog], axis=1)

    def without_exog(
        self, rows: Float[Array, "dates size"], exog: Float[Array, "#dates columns"]
    ) -> Float[Array, "dates 1+p+q"]:
        """The same equation, with each date's regressors taken into its intercept."""
        if not self.exog:
            return rows
        effect = (rows[:, 1 + self.p : self.width] * exog[:, : len(self.exog)]).sum(axis=1)
        return jnp.column_stack(
            [rows[:, 0] + effect, rows[:, 1 : 1 + self.p], rows[:, self.width :]]
        )

    def residuals(
        self, terms: Float[Array, "states size"], data: Data
    ) -> Float[Array, "capacity states"]:
        """What each state leaves unexplained, before its MA terms."""
        fitted = self.regressors(data)[:, None, :] * terms[None, :, : self.width]
        return data.y[:, None] - fitted.sum(axis=2)

    def unexplained(self, rows: Float[Array, "capacity size"], data: Data) -> Array:
        """The same, for the terms in force on each date."""
        return data.y - (self.regressors(data) * rows[:, : self.width]).sum(axis=1)

    def errors(self, rows: Float[Array, "capacity size"], data: Data) -> Float[Array, " capacity"]:
        errors = arma_errors(self.unexplained(rows, data), rows[:, self.width :], data.n)
        return jnp.where(data.observed, errors, 0.0)

    def move(
        self,
        key: PRNGKeyArray,
        coefficients: Coefficients,
        paths: Int[Array, "#capacity #size"],
        weights: Float[Array, " capacity"],
        data: Data,
        step_size: Scalar,
    ) -> tuple[Coefficients, Scalar]:
        """Manifold MALA with the Gauss-Newton metric on each occupied regime in turn. Where terms
        follow different chains, each turn moves one regime of every chain together."""
        labels = jnp.arange(len(coefficients.values))
        occupied = jax.vmap(membership, (1, None, None))(paths, data.observed, len(labels))
        occupied = occupied.any(axis=2)
        rank, counts = jnp.where(occupied, jnp.cumsum(occupied, 1) - 1, -1), occupied.sum(axis=1)

        def move_regime(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            values, accepted = carry
            states = jnp.argmax(rank == (turn % counts)[:, None], axis=1)
            chosen, others = labels[:, None] == states[None, :], along(self.terms(values), paths)

            free = jnp.where(chosen, values, 0.0).sum(axis=0)
            likelihood = self._geometry_near(free, weights, data, paths == states[None, :], others)

            def geometry(free: Array) -> Geometry:
                fit = likelihood(free)
                deviation = free - coefficients.mean
                pull = (coefficients.precision * deviation[None, :]).sum(axis=1)
                return Geometry(
                    fit.log_density - (deviation * pull).sum() / 2,
                    fit.gradient - pull,
                    fit.metric + coefficients.precision,
                )

            free, chance = manifold_mala(
                jax.random.fold_in(key, turn), free, geometry, step_size, _LANGEVIN_STEPS
            )
            return jnp.where(chosen, free[None, :], values), accepted + chance

        start = (coefficients.values, jnp.zeros(()))
        values, accepted = lax.fori_loop(0, counts.max(), move_regime, start)
        return coefficients._replace(values=values), accepted / counts.max()

    def fit_without_breaks(self, data: Data) -> tuple[Float[Array, " size"], Scalar, Array]:
        """Free values near the least-squares fit, its error variance, and their standard errors."""
        weights = data.observed.astype(float)
        optimiser = optax.adam(optax.cosine_decay_schedule(0.5, _OPTIMISER_STEPS), b2=0.9)

        def step(_: Array, carry: tuple) -> tuple:
            free, memory, _, _ = carry
            fit = self.geometry(free, weights, data)
            variance = -2 * fit.log_density / data.n + 1e-8
            # A light ridge picks one point when AR and MA roots cancel.
            updates, memory = optimiser.update(free / 25 - fit.gradient / variance, memory)
            errors = 1 / jnp.sqrt(jnp.diag(fit.metric) / variance + 1)
            return optax.apply_updates(free, updates), memory, variance, errors

        zeros = jnp.zeros(self.size)
        start = (zeros, optimiser.init(zeros), jnp.ones(()), zeros)
        free, _, variance, errors = lax.fori_loop(0, _OPTIMISER_STEPS, step, start)
        return free, variance, errors

    def geometry(
        self,
        free: Float[Array, " size"],
        weights: Float[Array, " capacity"],
        data: Data,
        inside: Bool[Array, "#capacity #size"] | np.ndarray | None = None,
        others: Float[Array, "capacity size"] | None = None,
    ) -> Geometry:
        """Of the weighted sum of squares, with these values in force everywhere or `inside`."""
        inside = jnp.ones((1, 1), bool) if inside is None else jnp.asarray(inside)
        others = jnp.zeros((1, self.size)) if others is None else others
        return self._in_free_values(free, self._in_terms(free, weights, data, inside, others))

    def _geometry_near(self, start: Array, *given: Any) -> Callable[[Array], Geometry]:
        """`geometry` as a function of the free values, up to a constant. With no MA terms the sum
        of squares is quadratic in the terms, so one pass of the data serves every value."""
        if self.q:
            return lambda free: self.geometry(free, *given)
        _, gradient, metric = self._in_terms(start, *given)

        def near(free: Array) -> Geometry:
            shift = self.terms(free) - self.terms(start)
            pull = vector_matrix(shift, metric)
            fit = Geometry((shift * (gradient - pull / 2)).sum(), gradient - pull, metric)
            return self._in_free_values(free, fit)

        return near

    def _in_terms(
        self, free: Array, weights: Array, data: Data, inside: Array, others: Array
    ) -> Geometry:
        regressors = self.regressors(data)
        return regime_geometry(
            self.terms(free), inside, others, data.y, regressors, weights, data.n
        )

    def _in_free_values(self, free: Array, fit: Geometry) -> Geometry:
        jacobian = jax.jacfwd(self.terms)(free)
        return Geometry(
            fit.log_density, fit.gradient @ jacobian, jacobian.T @ fit.metric @ jacobian
        )


def along(
    table: Float[Array, "states size"], paths: Int[Array, "#dates #size"]
) -> Float[Array, "dates size"]:
    """Each date's terms, each from the state that its own chain is in."""
    if paths.shape[1] == 1:
        return table[unsigned(paths[:, 0])]
    return jnp.take_along_axis(table, paths.astype(jnp.int32), axis=0)


def coefficient_bounds(order: int) -> list[int]:
    """The box that holds every stationary or invertible polynomial; exact for order one."""
    return [math.comb(order, lag + 1) for lag in range(order)]
