"""The pieces of a regime model of your own, for use inside a NumPyro program.

A chain is a handle, not an array. Only the observation's law ever sees a state, one date at a
time, which is what lets the paths be drawn exactly.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpyro
from jaxtyping import Array
from numpyro.distributions import Distribution

from jaxregimes.distributions import NormalGamma, SpikeAndSlab, ThreeNormals, TwoUniforms
from jaxregimes.distributions.sticky_hdp import StickyHDPHyper
from jaxregimes.errors import InputError, check_integer
from jaxregimes.models.core.chains import (
    MAX_REGIMES,
    ChangePointChain,
    FiniteChain,
    StickyHDPChain,
    TransitionHyper,
)
from jaxregimes.models.parts.mean_equation import MAX_ORDER
from jaxregimes.models.parts.priors import (
    STICKY_PRESETS,
    USUAL_TRANSITIONS,
    StickyPrior,
    TransitionPrior,
    choose_prior,
    gather,
)
from jaxregimes.models.programs.observations import (
    ARMAObservation,
    ARMATerms,
    Observation,
    RegimeChain,
    RegimeSeries,
)
from jaxregimes.models.programs.reversible_jump_chain import ReversibleJumpChain

__all__ = [
    "ARMATerms",
    "NormalGamma",
    "SpikeAndSlab",
    "ThreeNormals",
    "TwoUniforms",
    "change_point_chain",
    "markov_chain",
    "observe",
    "observe_arma",
    "reversible_jump_chain",
    "sticky_hdp_chain",
]


def markov_chain(name: str, states: int, prior: TransitionPrior | str = "auto") -> RegimeChain:
    """Recurring regimes, with Dirichlet rows, by default a Beta(9, 1) probability of staying, and a
    stationary start. Its sites are `{name}_transition` and `{name}_path`.

    Examples:
        >>> chain = rg.pieces.markov_chain("state", 3, rg.TransitionPrior(19, 1))
    """
    numbers = choose_prior(prior, TransitionPrior, {"auto": USUAL_TRANSITIONS})
    law = FiniteChain(check_integer("states", states, 2, MAX_REGIMES))
    return RegimeChain(name, law, gather(TransitionHyper, numbers))


def change_point_chain(
    name: str, breaks: int, prior: TransitionPrior | str = "auto"
) -> RegimeChain:
    """Up to `breaks` changes with no way back, by default with Beta(100, 1) probabilities of
    staying. Its sites are `{name}_stay` and `{name}_path`.

    Examples:
        >>> chain = rg.pieces.change_point_chain("level", breaks=2)
    """
    numbers = choose_prior(prior, TransitionPrior, {"auto": TransitionPrior(100, 1)})
    law = ChangePointChain(1 + check_integer("breaks", breaks, 1, MAX_REGIMES - 1))
    return RegimeChain(name, law, gather(TransitionHyper, numbers))


def sticky_hdp_chain(
    name: str, max_regimes: int = 10, prior: StickyPrior | str = "cp"
) -> RegimeChain:
    """As many regimes as the data call for: "cp" expects rare breaks and "ms" frequent switches.
    Its sites are `{name}_diversity`, `_concentration`, `_stickiness`, `_weights`, `_transition`
    and `_path`.

    Examples:
        >>> chain = rg.pieces.sticky_hdp_chain("state", prior="ms")
    """
    numbers = choose_prior(prior, StickyPrior, STICKY_PRESETS)
    law = StickyHDPChain(check_integer("max_regimes", max_regimes, 2, MAX_REGIMES))
    return RegimeChain(name, law, gather(StickyHDPHyper, numbers))


def reversible_jump_chain(name: str, max_regimes: int) -> RegimeChain:
    """Recurring regimes, whose number is unknown and uniform from one to `max_regimes`. Each row of
    the transition matrix is uniform too, and the start is stationary. A regime counts even if it
    holds no date. Its sites are `{name}_regimes`, `{name}_transition` and `{name}_path`.

    Examples:
        >>> chain = rg.pieces.reversible_jump_chain("state", max_regimes=5)
    """
    law = ReversibleJumpChain(check_integer("max_regimes", max_regimes, 2, MAX_REGIMES))
    return RegimeChain(name, law, 1.0)


def observe(
    name: str,
    law: Callable[..., Distribution],
    *chains: RegimeChain,
    obs: Any = None,
    n: int | None = None,
    lags: int = 0,
    exog: Any = None,
    presample: Any = None,
) -> Array:
    """Sample the chains' paths, and a series in which each value has any NumPyro distribution.

    A program may observe several series of one length, on the same chains or on others.

    Args:
        law: Gives one date's distribution from each chain's state, then the `lags` earlier values
            (latest first) if there are any, then the row of `exog` if there is one.
        obs: The whole series, whose first `lags` values are conditioned on.
        n, presample: If there is no `obs`, how many values to simulate, and those that come before
            them, which are zero by default.

    Examples:
        >>> def counts(y=None, n=None):
        ...     chain = rg.pieces.markov_chain("state", states=2)
        ...     with chain.regimes:
        ...         rate = numpyro.sample("rate", dist.Gamma(2, 0.2))
        ...     rg.pieces.observe("y", lambda k: dist.Poisson(rate[k]), chain, obs=y, n=n)
        >>> len(rg.simulate(counts, 50).y)
        50
    """
    observation = Observation(law, _checked(chains), check_integer("lags", lags, 0, MAX_ORDER))
    return _sample(name, observation, obs, n, exog, presample)


def observe_arma(
    name: str,
    terms: Callable[..., ARMATerms],
    *chains: RegimeChain,
    obs: Any = None,
    n: int | None = None,
    exog: Any = None,
    presample: Any = None,
) -> Array:
    """The same for a normal ARMA, whose errors depend on the whole path so far.

    `terms` gives one date's `ARMATerms` from each chain's state, then any row of `exog`. The first
    p values of `obs` are conditioned on, and errors before the sample are zero.

    Examples:
        >>> def shifting(y=None, n=None):
        ...     chain = rg.pieces.change_point_chain("level", breaks=1)
        ...     with chain.regimes:
        ...         shift = numpyro.sample("shift", dist.Normal())
        ...     terms = lambda k: rg.pieces.ARMATerms(shift[k], 1.0, ar=[0.5], ma=[0.3])
        ...     rg.pieces.observe_arma("y", terms, chain, obs=y, n=n)
        >>> len(rg.simulate(shifting, 50).y)
        50
    """
    row = () if exog is None else (jnp.asarray(exog, float)[0],)
    observation = ARMAObservation.of(terms, _checked(chains), *row)
    return _sample(name, observation, obs, n, exog, presample)


def _checked(chains: tuple[RegimeChain, ...]) -> tuple[RegimeChain, ...]:
    if not chains or not all(isinstance(chain, RegimeChain) for chain in chains):
        raise InputError(
            "After the law, give the chains that it depends on, as made by markov_chain or "
            "another of the pieces. The series goes in obs=."
        )
    if len({chain.name for chain in chains}) < len(chains):
        raise InputError("Two chains have the same name. Give each chain once, under its own.")
    return chains


def _sample(
    name: str, observation: Observation, obs: Any, n: int | None, exog: Any, presample: Any
) -> Array:
    lags, given_exog = observation.lags, exog
    if obs is not None:
        whole = jnp.asarray(obs, float)
        presample, obs, n = whole[:lags], whole[lags:], len(whole) - lags
    n = check_integer("The number of values to explain (obs, or else n)", n, 1)
    if exog is not None:
        exog = jnp.asarray(exog, float)
        if len(exog) not in (n, n + lags):
            raise InputError(f"exog has {len(exog)} rows. Give one for each of {n + lags} values.")
        exog = exog[-n:]
    paths = jnp.stack([chain.path_for(name, n) for chain in observation.chains])
    presample = jnp.zeros(lags) if presample is None else jnp.asarray(presample, float)
    return numpyro.sample(
        name, RegimeSeries(observation, paths, presample, exog, given_exog), obs=obs
    )
