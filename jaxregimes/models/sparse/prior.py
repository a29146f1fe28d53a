"""The prior of the sparse change-point ARMA: its settings, its thresholds and its densities."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.errors import check_number
from jaxregimes.kernels.numerics.variates import log_gamma
from jaxregimes.models.parts.mean_equation import ExogUnits, MeanEquation, coefficient_bounds
from jaxregimes.models.parts.priors import check_fields
from jaxregimes.models.parts.units import resolve_units
from jaxregimes.protocol import Scalar
from jaxregimes.runtime.lazy import lazy

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")
mixtures = lazy("jaxregimes.distributions.shrinkage")

SHRINKAGES = ("3mn", "2mu", "spike-slab", "normal-gamma")
_SPIKE_SHARE = 0.1  # of the threshold
_PENALTY_VARIANCE = 0.5
_PILOT_DRAWS = 8000
_UNIFORM_STIFFNESS = 10


@dataclass(frozen=True)
class SparsePrior:
    """The prior of `SparseChangePointARMA`, on the series (y - `location`) / `scale`.

    The defaults are `prior="auto"`; fields left as None follow the data.
    docs/sparse-arma.md gives the equations.

    Examples:
        >>> model = rg.SparseChangePointARMA(prior=rg.SparsePrior(location=0))
    """

    location: float | None = None
    scale: float | None = None
    intercept_scale: float | None = None
    precision_shape: float = 1.0
    precision_rate: float = 0.25
    intercept_slab: float | None = None
    coefficient_slab: float = 0.5
    variance_slab: float | None = None
    threshold_quantile: float = 0.05
    gamma_shape: float = 0.02
    stay: float = 100.0
    leave: float = 1.0
    degrees_mean: float = 10.0

    def __post_init__(self) -> None:
        check_fields(self, signed=("location",))
        check_number("threshold_quantile", self.threshold_quantile, 0.001, 0.45)


SPARSE_PRESETS = {
    "auto": SparsePrior(),
    "paper": SparsePrior(0.0, 1.0, 1.0, precision_rate=1.0, intercept_slab=0.5, variance_slab=2.0),
}


class SparseHyper(NamedTuple):
    """Vectors run over the intercept, the AR, regression and MA coefficients, and the variance."""

    location: Scalar
    scale: Scalar
    first_scales: Float[Array, " size-1"]
    precision_shape: Scalar
    precision_rate: Scalar
    lower: Float[Array, " size"]  # the bounds on each level
    upper: Float[Array, " size"]
    thresholds: Float[Array, " size"]
    slabs: Float[Array, " size"]
    penalty: Scalar
    penalty_sd: Scalar
    gamma_shape: Scalar
    stay: Scalar
    leave: Scalar
    exog: ExogUnits | None = None


def sparse_hyper(
    prior: SparsePrior,
    mean: MeanEquation,
    penalty: str | float,
    y: np.ndarray | None,
    exog: np.ndarray | None,
    units: ExogUnits | None,
) -> SparseHyper:
    location, scale, rate_floor = resolve_units(prior.location, prior.scale, None, y, mean.p, exog)
    z = None if y is None else (y - location) / scale
    length = 100 if y is None else len(y)
    level = 2.0 if z is None else max(2.0, float(z.std()))
    bounds = [*coefficient_bounds(mean.p), *[np.inf] * len(mean.exog), *coefficient_bounds(mean.q)]
    upper = np.array([np.inf, *bounds, np.inf])
    lower = np.append(-upper[:-1], max(1e-6, 2 * rate_floor / length))
    first_scales = np.array([prior.intercept_scale or level, *np.ones(len(bounds))])
    thresholds, loudest = np.full(len(upper), 0.3), 2.0
    if z is not None:
        x = np.zeros((length, 0))
        if exog is not None and units is not None:
            x = (exog - np.asarray(units.centres)) / np.asarray(units.scales)
        draws, errors = _pilot_fit(z, x, mean, first_scales, upper[:-1], prior)
        thresholds = np.median(draws, axis=0) - np.quantile(draws, prior.threshold_quantile, axis=0)
        window = min(20, len(errors))
        loudest = max(loudest, np.convolve(errors**2, np.ones(window) / window, "valid").max())
    slabs = [prior.intercept_slab or level, *[prior.coefficient_slab] * len(bounds)]
    fields = (
        location,
        scale,
        first_scales,
        prior.precision_shape,
        prior.precision_rate,
        lower,
        upper,
        np.maximum(thresholds, 1e-8),
        [*slabs, prior.variance_slab or loudest],
        -math.log(19 * length) if penalty == "bic" else penalty,
        _PENALTY_VARIANCE**0.5 if penalty == "bic" else 0.0,
        prior.gamma_shape,
        prior.stay,
        prior.leave,
    )
    return SparseHyper(*(np.asarray(field, float) for field in fields))._replace(exog=units)  # type: ignore[arg-type]


def _pilot_fit(
    z: np.ndarray,
    x: np.ndarray,
    mean: MeanEquation,
    scales: np.ndarray,
    bounds: np.ndarray,
    prior: SparsePrior,
) -> tuple[np.ndarray, np.ndarray]:
    """Posterior draws of the no-break model, and its errors at the mode.

    A fixed-seed random walk in NumPy: the prior must be a function of the data alone, and this is
    over before a compiled sampler could start.
    """
    from scipy import optimize, signal

    rows = np.lib.stride_tricks.sliding_window_view(z, mean.p + 1)
    target = rows[:, -1]
    design = np.column_stack([np.ones(len(rows)), rows[:, :-1][:, ::-1], x[mean.p :]])
    shape = prior.precision_shape + len(target) / 2

    def errors(terms: np.ndarray) -> np.ndarray:
        residuals = target - design @ terms[: mean.width]
        filtered = signal.lfilter([1.0], [1.0, *terms[mean.width :]], residuals)
        return np.nan_to_num(filtered, nan=1e50).clip(-1e50, 1e50)

    def height(terms: np.ndarray) -> tuple[float, float]:
        rate = prior.precision_rate + (errors(terms) ** 2).sum() / 2
        log_density = -shape * np.log(rate) - ((terms / scales) ** 2).sum() / 2
        return (log_density if (np.abs(terms) < bounds).all() else -np.inf), rate

    mode = optimize.least_squares(
        lambda terms: np.append(errors(terms), terms / scales),
        np.zeros(mean.size),
        bounds=(-0.999 * bounds, 0.999 * bounds),
    )
    terms, (current, rate) = mode.x, height(mode.x)
    jacobian = mode.jac[: len(target)]
    root = np.linalg.cholesky(
        np.linalg.inv(jacobian.T @ jacobian * shape / rate + np.diag(scales**-2))
    )
    rng, draws = np.random.default_rng(0), np.empty((_PILOT_DRAWS, mean.size + 1))
    jumps = rng.normal(size=(_PILOT_DRAWS, mean.size)) @ root.T * 2 / np.sqrt(mean.size)
    for draw, jump in zip(draws, jumps, strict=True):
        proposed, proposed_rate = height(terms + jump)
        if -rng.exponential() < proposed - current:
            terms, current, rate = terms + jump, proposed, proposed_rate
        draw[:] = *terms, rate / rng.gamma(shape)
    return draws, errors(mode.x)


@dataclass(frozen=True)
class StepPrior:
    """The law of each step given its latent variable and the level it starts from.

    The latent variable is a standard normal that moves the penalty, or for "normal-gamma" the log
    of the step's gamma variance. Each law is truncated to keep the new level in bounds and then
    renormalised, so the prior integrates to one.
    """

    kind: str
    hyper: SparseHyper

    @property
    def limits(self) -> Float[Array, " size"]:
        """A parameter has changed when its step is larger than this."""
        return self.hyper.thresholds / (2 if self.kind == "2mu" else 1)

    @property
    def spike_scale(self) -> Float[Array, " size"]:
        share = {"2mu": 0.25, "normal-gamma": _SPIKE_SHARE / 5}.get(self.kind, _SPIKE_SHARE)
        return share * self.hyper.thresholds

    @property
    def latent_site(self) -> str:
        return "step_variances" if self.kind == "normal-gamma" else "penalty_shocks"

    def draw_latent(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        if self.kind == "normal-gamma":
            return log_gamma(key, jnp.full(shape, self.hyper.gamma_shape))
        return jax.random.normal(key, shape)

    def sample_latent(self, shape: tuple[int, ...]) -> Array:
        """The same draw, as a site of the program."""
        if self.kind == "normal-gamma":
            law = dist.Gamma(jnp.full(shape, self.hyper.gamma_shape))
            return jnp.log(numpyro.sample(self.latent_site, law.to_event(2)))
        return numpyro.sample(self.latent_site, dist.Normal(jnp.zeros(shape)).to_event(2))

    def latent_value(self, latent: Array) -> Array:
        tiny = jnp.finfo(latent.dtype).tiny
        return jnp.maximum(jnp.exp(latent), tiny) if self.kind == "normal-gamma" else latent

    def first(self) -> Any:
        """The law of the first regime's intercept and coefficients."""
        law = mixtures.TruncatedMixture(1.0, 0.0, self.hyper.first_scales[:, None])
        return law.truncated(self.hyper.lower[:-1], self.hyper.upper[:-1])

    def shrinkage(self, latent: Array, levels: Array) -> Any:
        hyper, spike = self.hyper, self.spike_scale
        penalty = hyper.penalty + hyper.penalty_sd * latent
        law: Any
        if self.kind == "2mu":
            law = mixtures.TwoUniforms(hyper.thresholds, self._wide, penalty)
        elif self.kind == "normal-gamma":
            # The floor is far below any real change, and stops the variance from underflowing.
            variance = hyper.slabs**2 * jnp.exp(latent) + spike**2
            law = mixtures.TruncatedMixture(1.0, 0.0, jnp.sqrt(variance)[..., None])
        else:
            mixture = mixtures.ThreeNormals if self.kind == "3mn" else mixtures.SpikeAndSlab
            law = mixture(hyper.thresholds, spike, hyper.slabs, penalty)
        return law.truncated(hyper.lower - levels, hyper.upper - levels)

    def curvature(self, steps: Array, latent: Array, changed: Array) -> tuple[Array, Array]:
        """Roughly the slope and the information of each step's log density, for proposals."""
        if self.kind == "normal-gamma":
            information = 1 / (self.hyper.slabs**2 * jnp.exp(latent) + self.spike_scale**2)
            return -steps * information, information
        information = jnp.where(changed, self.hyper.slabs, self.spike_scale) ** -2
        if self.kind == "2mu":  # flat, so jumps must be short beside the spike to stay in it
            return jnp.zeros_like(steps), jnp.where(changed, 1, _UNIFORM_STIFFNESS) * information
        return -steps * information, information

    @property
    def _wide(self) -> Array:
        """2MU's widths, which the paper pairs with slabs of 0.5 and 2 as 5 and 10."""
        widths = self.hyper.slabs * jnp.full(len(self.hyper.slabs), 10.0).at[-1].set(5.0)
        return jnp.maximum(widths, 2 * self.hyper.thresholds)
