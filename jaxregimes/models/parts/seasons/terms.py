"""The columns that `trend` and `season` stand for, and their prior."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxregimes.models.parts.covariates import PARAMETERS, term_names
from jaxregimes.models.parts.units import robust_fit, spreads, typical_shock
from jaxregimes.protocol import Scalar, Table, Values
from jaxregimes.waves import Season, periods_of, wave_basis, waves_of

TREND, SEASON = "trend", "season"
_OWN_NAMES = rf"{PARAMETERS}|trend|level|slope|season(_size|_\d+)?|common_terms|last_level"
_LONGEST_TABLE = 10_000


class TermsHyper(NamedTuple):
    """In the data's units, with an entry for each column, and in it for each of several series."""

    middle: Scalar  # the position at which the trend is zero
    rough: Float[Array, " columns"]
    spreads: Float[Array, " columns"]


@dataclass(frozen=True)
class TimeTerms:
    """Time, and then the season's waves. Position 0 is the first value, conditioned on or not.

    The coefficient of a *common* column is one unknown. A column that switches keeps its rough
    coefficient, and is also a regressor of the ARMA, whose regimes hold their departures from it.
    """

    trend: bool
    season: Season
    trend_switches: bool = False
    season_switches: bool = False

    def __bool__(self) -> bool:
        return self.trend or self.season is not None

    @property
    def waves(self) -> list[tuple[float, float]]:
        return waves_of(periods_of(self.season))

    @property
    def wave_names(self) -> tuple[str, ...]:
        return tuple(f"{SEASON}_{i + 1}" for i in range(len(self.waves)))

    @property
    def names(self) -> tuple[str, ...]:
        return (TREND, *self.wave_names) if self.trend else self.wave_names

    @property
    def switches(self) -> np.ndarray:
        flags = [self.trend_switches if n == TREND else self.season_switches for n in self.names]
        return np.array(flags, bool)

    @property
    def common(self) -> np.ndarray:
        return np.flatnonzero(~self.switches)

    @property
    def regressors(self) -> tuple[str, ...]:
        return tuple(name for name, own in zip(self.names, self.switches, strict=True) if own)

    def coefficient_names(self, columns: tuple[str, ...]) -> tuple[str, ...]:
        """Of all the ARMA's regressors, when the user's are these."""
        if not self:
            return term_names(columns)
        return self.regressors + term_names(columns, _OWN_NAMES)

    def basis(self, positions: Any, middle: Any, xp: Any = jnp) -> Any:
        periods = periods_of(self.season)
        whole = all(float(period).is_integer() for period in periods)
        if whole and (cycle := math.lcm(*map(int, periods))) <= _LONGEST_TABLE:
            # Cosines on every date would cost as much as the rest of a sweep.
            waves = xp.asarray(wave_basis(self.waves, np.arange(cycle)))[positions % cycle]
        else:
            waves = wave_basis(self.waves, positions, xp)
        return xp.column_stack([positions - middle, waves]) if self.trend else waves

    def coefficients(self, free: Float[Array, " common"], hyper: TermsHyper) -> Array:
        if not len(self.common):
            return hyper.rough
        if not self.switches.any():
            return hyper.spreads * free
        places = np.maximum(np.cumsum(~self.switches) - 1, 0)
        return jnp.where(self.switches, hyper.rough, hyper.spreads * free[places])

    def unit_hyper(self, shape: tuple[int, ...] = ()) -> TermsHyper:
        """For values of this shape on each date."""
        sizes = np.array([np.full(shape, 0.1 if name == TREND else 1.0) for name in self.names])
        return TermsHyper(np.float64(0), 0 * sizes, sizes)  # type: ignore[arg-type]

    def measure_each(
        self, y: Table, exog: Table | None, positions: np.ndarray, lags: int
    ) -> tuple[TermsHyper, Table]:
        """`measure` for several series, which may have missing values."""
        rest, middle, found = y.copy(), positions.mean(), []
        for column, known in zip(rest.T, ~np.isnan(y).T, strict=True):
            rows = None if exog is None else exog[: len(y)][known]
            own, column[known] = self.measure(column[known], rows, positions[known], lags, middle)
            found.append(own[1:])
        return TermsHyper(np.float64(middle), *np.stack(found, axis=2)), rest  # type: ignore[arg-type]

    def measure(
        self, y: Values, exog: Table | None, positions: np.ndarray, lags: int, middle: Any = None
    ) -> tuple[TermsHyper, Values]:
        """The prior's numbers, and the series less its rough trend and season."""
        middle, count = positions.mean() if middle is None else middle, len(self.waves)
        others = np.zeros((len(y), 0)) if exog is None else exog - exog.mean(axis=0)
        others, time = others / spreads(others), (positions - middle) / len(y)
        waves = wave_basis(self.waves, positions)
        # Differences are blind to breaks but for a date or two.
        steps = np.diff(np.column_stack([waves, time, others]), axis=0)
        season = y.std() * robust_fit(steps, np.diff(y) / y.std())[:count]
        line = np.column_stack([time, np.ones(len(y)), others])
        slope = np.linalg.lstsq(line, y - waves @ season)[0][0] / len(y)
        rough = np.append(slope, season) if self.trend else season
        rest = y - _on_lattice_of(y, self.basis(positions, middle, np) @ rough)
        if rest.std() < 1e-6 * y.std():  # all is explained, and a prior needs some scale
            rest = rest + 1e-6 * (y - y.mean())
        noise = typical_shock(rest, lags, exog)
        sizes = np.full(count, np.sqrt(noise**2 / 4 + (season**2).sum() / max(count, 1)))
        if self.trend:
            sizes = np.append(np.hypot(2 * slope, noise / np.sqrt(len(y))), sizes)
        return TermsHyper(np.float64(middle), rough, sizes), rest  # type: ignore[arg-type]


def weighted_sum(basis: Float[Array, "dates columns"], coefficients: Array) -> Array:
    """Their matrix product, in a form that XLA fuses."""
    return (jnp.expand_dims(basis, range(2, 1 + coefficients.ndim)) * coefficients[None]).sum(
        axis=1
    )


def _on_lattice_of(y: Values, offsets: Values) -> Values:
    """Counts less these still tie, so that the prior keeps the floor that ties call for."""
    whole = (y == y.round()).all() and np.unique(y, return_counts=True)[1].max() >= 3
    return offsets.round() if whole else offsets
