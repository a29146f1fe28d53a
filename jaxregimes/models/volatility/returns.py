"""What the volatility models share: units, the mean, regressors, and the floor for tied returns."""

from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxregimes.distributions.formulas import push
from jaxregimes.models.parts.covariates import PARAMETERS, Covariates, term_names
from jaxregimes.models.parts.mean_equation import ExogUnits, MeanEquation, check_orders
from jaxregimes.models.parts.options import check_columns
from jaxregimes.models.parts.priors import settle
from jaxregimes.models.parts.regimes import constant_group
from jaxregimes.models.parts.units import spreads, typical_shock
from jaxregimes.protocol import Data, Future, Group, Hyper, Model, Scalar, Table
from jaxregimes.runtime.lazy import lazy

dist = lazy("numpyro.distributions")

EFFECT_SCALE = 1.0  # the prior sd of a standardised regressor's effect on the log variance
_OWN_NAMES = (
    rf"{PARAMETERS}|(typical_)?volatility|persisten(ce|t)|transitory|skewness|kurtosis|vol_of_vol"
    r"|leverage|g?arch|asymmetry|multiplier|growth|slowest_renewal|long_run_variance|turbulent"
    r"|(trend|next|variance_slope)_.+|sizeable_states|summed_log_likelihood"
)
_TIES = 3  # equal values that cannot be put down to chance
_UNTIED = 0.03  # the coarsest resolution, in typical shocks, that untied values are taken to have


class Units(NamedTuple):
    """Models work on (y - location) / scale.

    A variance can collapse onto tied values and score without bound. So every date's variance has
    that of the data's rounding added to it, which bounds the density near one over the resolution.
    """

    location: Scalar
    scale: Scalar
    rounding: Scalar
    exog: ExogUnits | None = None

    def standardise(self, data: Data) -> Data:
        data = data.standardised(self.location, self.scale)
        return data if data.exog is None else data._replace(exog=self.rows(data.exog))

    def rows(self, exog: Float[Array, "dates columns"]) -> Float[Array, "dates columns"]:
        if self.exog is None:
            return exog
        return (exog - self.exog.centres[None]) / self.exog.scales[None]

    def with_rounding(self, log_variance: Array) -> Array:
        return jnp.logaddexp(log_variance, jnp.log(self.rounding))

    def future(
        self, draws: Array, means: Array, variances: Array, degrees: Scalar | None
    ) -> Future:
        spread = 1.0 if degrees is None else (degrees - 2) / degrees
        return Future(
            self.location + self.scale * draws,
            self.location + self.scale * means,
            self.scale * jnp.sqrt(variances * spread),
            None if degrees is None else jnp.full_like(draws, degrees),
        )


def return_units(
    location: float | None, scale: float | None, y: np.ndarray | None, lags: int
) -> Units:
    fields: tuple[Any, ...] = (location or 0.0, scale or 1.0, 0.0)
    if y is not None:
        scale = scale or max(typical_shock(y, lags), y.std() * (lags == 0) / 10)
        centre = np.median(y) if location is None else location
        fields = (centre, scale, (_resolution(y, scale) / scale) ** 2 / 12)
    return Units(*map(np.float64, fields))  # type: ignore[arg-type]


def _resolution(y: np.ndarray, scale: float) -> float:
    """The commonest value stands for an interval as wide as it takes to hold as many others, since
    stale prices give far more zeros than the tick size explains."""
    values, counts = np.unique(y, return_counts=True)
    tied = counts.max() >= _TIES
    centre = values[counts.argmax()] if tied else np.median(y)
    distances = np.sort(np.abs(y[y != centre] - centre))
    if tied:
        return distances[min(counts.max(), len(distances) // 2 + 1) - 1]
    return min(distances[len(distances) // 100], _UNTIED * scale)  # ties may yet come in an update


@dataclass(frozen=True)
class ReturnsModel(Model):
    """A model of returns around an AR(`p`) mean with any regressors. The other covariates have
    *effects*, which add to the log variance."""

    p: int
    covariates: Covariates = field(default=Covariates(), kw_only=True)

    lasting_regimes = False

    @property
    def lags(self) -> int:
        return self.p

    @property
    def min_observations(self) -> int:
        return 2 * self.p + len(self.exog_names) + 10

    @property
    def exog_names(self) -> tuple[str, ...]:
        return self.covariates.names

    @property
    def mean(self) -> MeanEquation:
        return mean_of(self.p, self.covariates)

    @property
    def main_paths(self) -> tuple[str, ...]:
        return "volatility", "persistent", "transitory", "skewness", "kurtosis", "turbulent"

    def caution(self, y: Float[np.ndarray, " dates"]) -> str | None:
        if y.min() > 0 and np.diff(y).var() < 0.2 * y.var():
            return (
                "This looks like a series of prices, and the model is meant for returns. Use "
                "--transform log-diff, or 100 * numpy.log(y).diff()."
            )
        return None

    def with_exog_units(self, hyper: Hyper, exog: Table | None) -> Hyper:
        units: Any = self.covariates.units(None, None, 0)
        if exog is not None and units is not None:
            units = units._replace(centres=exog.mean(axis=0), scales=spreads(exog))
        return hyper._replace(units=hyper.units._replace(exog=units))

    def program_rows(self, exog: Any, n: int, units: Units) -> Float[Array, "n columns"]:
        rows = self.covariates.program_rows(exog, n)
        return jnp.zeros((n, 0)) if rows is None else units.rows(rows)

    def observe(
        self, y: Any, terms: Array, shifts: Array, logs: Array, degrees: Any, units: Units
    ) -> None:
        """The site of the series, given each date's intercept and AR terms, a shift of its mean and
        its log variance."""
        from jaxregimes.distributions.recursive_series import observe_autoregression

        shifted = terms.at[:, 0].add(shifts)
        observe_autoregression(y, shifted, logs, degrees, units.location, units.scale)

    def effect_law(self) -> Any:
        return dist.Normal(jnp.zeros(len(self.covariates.others)), EFFECT_SCALE).to_event(1)

    def report_effects(self, effects: Array | None, units: Units) -> dict[str, Scalar]:
        if effects is None or units.exog is None:
            return {}
        slopes = effects / units.exog.scales[-len(effects) :]
        return {
            f"variance_slope_{name}": slopes[i] for i, name in enumerate(self.covariates.others)
        }

    def report_mean(
        self, terms: Float[Array, "states size"], units: Units
    ) -> OrderedDict[str, Array]:
        named = self.mean.report(terms, units.location, units.scale, units.exog)
        del named["long_run_mean"]
        return named

    def only_group(
        self, data: Data, terms: Array, units: Units, named: dict[str, Scalar]
    ) -> OrderedDict[str, Group]:
        """The one regime of a model whose parameters do not switch."""
        parameters = self.report_mean(terms[None], units)
        parameters.update((name, value[None]) for name, value in named.items())
        return OrderedDict(state=constant_group(data, parameters))


def mean_of(p: int, covariates: Covariates) -> MeanEquation:
    return MeanEquation(p, 0, term_names(covariates.regressors, _OWN_NAMES))


def log_boosts(effects: Array | None, rows: Float[Array, "*dates columns"]) -> Array:
    """What these standardised rows of exog add to the log variance."""
    if effects is None:
        return jnp.zeros(rows.shape[:-1])
    return sum((effects[-i] * rows[..., -i] for i in range(1, len(effects) + 1)), jnp.zeros(()))


def future_means(lags: Array, terms: Float[Array, "horizon 1+p"], errors: Array) -> Array:
    def step(lags: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        mean = row[0] @ jnp.append(1.0, lags)
        return push(mean + row[1], lags), mean

    return lax.scan(step, lags, (terms, errors))[1]


def check_returns_options(model: Any) -> None:
    """Those that all volatility models have."""
    variance = check_columns("variance_regressors", model.variance_regressors)
    settle(model, **check_orders(model), variance_regressors=variance)
    if model.regressors is not None:
        settle(model, regressors=check_columns("regressors", model.regressors))


def covariates_of(model: Any) -> Covariates:
    return Covariates(model.regressors or (), model.variance_regressors)


def degrees_law(mean: float | None) -> Any:
    """Of the degrees of freedom less two: exponential, or with no mean the paper's uniform."""
    return dist.Uniform(0.0, 48.0) if mean is None else dist.Exponential(1 / mean)
