"""A switching ARMA's part in the search for modes: candidate states, and a loosened prior."""

from functools import partial

import numpy as np
from jaxtyping import Float, Int

from jaxregimes.kernels.numerics.small import select
from jaxregimes.kernels.search import collapsed_filter
from jaxregimes.kernels.search.collapsed_filter import Candidate, Regimes, Regression
from jaxregimes.models.arma.state import ARMAHyper, ARMAState
from jaxregimes.models.core.chains import Chain
from jaxregimes.models.parts.equation import Equation
from jaxregimes.models.parts.layout import NO_CHAIN, Layout
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.protocol import Data

_WORK = 25_000  # particles times the square of their unknowns
_PARTICLES = (48, 160)
_LOOSEST_STAY, _NARROWING = 10.0, 10.0
_STIFFENING = 100.0  # of the variance's chain, which would otherwise take every large shock
_NEARLY_ONE = 0.99  # the largest partial autocorrelation that a candidate starts with
_VARIANCE_STEP = 2.0  # in the log, between the regimes that a candidate starts with
_HEAVY_TAILS, _LIGHT_TAILS = 5, 40  # degrees of freedom


def find_candidates(
    rng: np.random.Generator,
    backwards: bool,
    equation: Equation,
    chain: Chain,
    base: ARMAState,
    data: Data,
    hyper: ARMAHyper,
) -> list[ARMAState]:
    """One for each number of regimes above one, the heaviest first, from standardised data.

    All chains that drive coefficients get the same path, and the hyperparameters are `base`'s.
    """
    mean, layout, n = equation.mean, equation.layout, int(data.n)
    owner, first = layout.variance_owner, min(set(layout.blocks) - {NO_CHAIN})
    apart = owner != NO_CHAIN and owner not in layout.blocks
    changes = np.asarray(hyper.chains.leave / (hyper.chains.stay + hyper.chains.leave))
    regimes = Regimes(
        chain.searched_states,
        partial(chain.next_chances, select(hyper.chains, first)),
        np.array(layout.term_owners) != NO_CHAIN,
        owner != NO_CHAIN and not apart,
        changes[owner] / _STIFFENING * apart,
        _LIGHT_TAILS if base.degrees is None else _HEAVY_TAILS,
    )
    unbounded = hyper.coefficients.spread / (1 + hyper.coefficients.extra_degrees)
    regression = Regression(
        *_rows(mean, data, backwards),
        np.asarray(mean.prior_variances(unbounded, np)),
        float(np.exp(-np.median(base.precisions.logs))),
    )
    unknowns = mean.size + (regimes.states - 1) * regimes.switching.sum()
    count = int(np.clip(_WORK // unknowns**2, *_PARTICLES))

    def as_state(found: Candidate) -> ARMAState:
        path, log_variances = (
            x[:: -1 if backwards else 1] for x in (found.path, found.log_variances)
        )
        order = np.argsort(np.unique(path, return_index=True)[1])  # of appearance
        paths, free = np.zeros_like(base.paths), base.coefficients.values.copy()
        paths[:, :n] = np.argsort(order)[path]
        free[: len(order)] = mean.free(found.coefficients[order], _NEARLY_ONE, np)
        if apart:
            paths[owner, :n] = chain.path_through(_levels(log_variances / _VARIANCE_STEP))
        own = paths[owner, :n] * (owner != NO_CHAIN)
        totals, counts = (np.bincount(own, x, chain.states) for x in (log_variances, None))
        logs = np.where(counts > 0, -totals / counts.clip(1), base.precisions.logs)
        return base._replace(
            paths=paths,  # type: ignore[arg-type]
            coefficients=base.coefficients._replace(values=free),
            precisions=base.precisions._replace(logs=logs),  # type: ignore[arg-type]
        )

    several = collapsed_filter.search(rng, regression, regimes, count)[1:]
    return [as_state(found) for found in sorted(several, key=lambda found: -found.log_weight)]


def loosen(layout: Layout, hyper: ARMAHyper, amount: float, variant: int) -> ARMAHyper:
    """The coefficients' chains change more readily, and the variance's less. In every other variant
    the regimes are also nearer each other, which suits subtle ones and not outliers."""
    driving = np.isin(np.arange(len(layout.groups)), list(layout.blocks))
    stay, spread = hyper.chains.stay, hyper.coefficients.spread
    factors = np.where(
        driving, np.minimum(1, _LOOSEST_STAY * hyper.chains.leave / stay), _STIFFENING
    )
    return hyper._replace(
        chains=hyper.chains._replace(stay=stay * factors**amount),
        coefficients=hyper.coefficients._replace(
            spread=spread / _NARROWING ** (amount * (variant % 2))
        ),
    )


def _rows(mean: MeanEquation, data: Data, backwards: bool) -> tuple[np.ndarray, np.ndarray]:
    """The values and their regressors. Without MA terms the rows can come in any order. With them
    the series itself is reversed, which leaves a stationary ARMA's coefficients as they are."""
    n, order = int(data.n), slice(None, None, -1 if backwards else 1)
    whole = np.concatenate([data.presample, data.y[:n]])
    if backwards and mean.q:
        whole = np.pad(data.y[:n], (0, mean.p), "edge")
    windows = np.lib.stride_tricks.sliding_window_view(whole, mean.p + 1)
    lagged = windows[:, 1:] if backwards and mean.q else windows[:, :-1][:, ::-1]
    exog = np.zeros((n, 0)) if data.exog is None else data.exog[:n, : len(mean.exog)]
    y = data.y[:n] if data.gaps is None else np.where(data.gaps.slots[:n] < 0, data.y[:n], np.nan)
    return np.asarray(y)[order], np.column_stack([np.ones(n), lagged, exog])[order]


def _levels(values: Float[np.ndarray, " dates"]) -> Int[np.ndarray, " dates"]:
    """Whole numbers from zero, each held until the values have moved more than one away."""
    values = values - values.min()
    held = np.round(values).astype(int)
    for t in range(1, len(values)):
        if abs(values[t] - held[t - 1]) <= 1:
            held[t] = held[t - 1]
    return held
