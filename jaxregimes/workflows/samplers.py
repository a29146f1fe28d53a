"""Our sweeps for other people's loops: a NumPyro kernel, and pure functions in BlackJAX's style.

All run in JAX's current precision. `numpyro.enable_x64()` gives the one that `fit` uses.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro import handlers
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from jaxregimes.errors import InputError, check_integer
from jaxregimes.inference.gaps import sampled_model
from jaxregimes.inference.particles import height
from jaxregimes.inference.sweeps import adapt, initial_step_sizes, warmup_gain
from jaxregimes.models.programs.model import Program, ProgramHyper
from jaxregimes.models.programs.outline import read_outline
from jaxregimes.protocol import Data, Hyper, Model, Rates, Sampled, Scalar, State
from jaxregimes.runtime.process import warn_if_sums_may_be_wrong
from jaxregimes.workflows.preparation import check_model, prepare


class SweepState(NamedTuple):
    position: dict[str, Array]  # the program's latent sites
    inner: State
    step_sizes: Rates
    sweeps: Array


class Sampler(NamedTuple):
    """Pure functions, for `jit`, `scan` and `vmap`. `step` also gives its acceptance rates."""

    init: Callable[[PRNGKeyArray], SweepState]
    step: Callable[[PRNGKeyArray, SweepState], tuple[SweepState, Rates]]


def sampler(model: Any, y: Any, *, exog: Any = None, warmup: int = 500) -> Sampler:
    """A model's sweep on a series. Step sizes adapt over the first `warmup` steps, to discard.

    Examples:
        >>> init, step = rg.sampler(rg.ARMA(), rg.datasets.load("us_gdp_growth"))
        >>> state, rates = jax.jit(step)(jax.random.key(1), init(jax.random.key(0)))
    """
    warn_if_sums_may_be_wrong()
    problem, warmup = prepare(model, y, exog), check_integer("warmup", warmup, 0)
    given = (sampled_model(problem.model, problem.data), problem.data, problem.hyper)
    n = int(problem.data.n)
    return Sampler(functools.partial(_init, *given, n), functools.partial(_step, *given, n, warmup))


class Particle(NamedTuple):
    position: dict[str, Array]  # the program's latent sites, to read
    inner: State


class Tempered(NamedTuple):
    """Pure functions of one particle, for `jit`, `scan` and `vmap`."""

    init: Callable[[PRNGKeyArray], Particle]
    log_likelihood: Callable[[Particle], Scalar]
    step: Callable[[PRNGKeyArray, Particle, Any], tuple[Particle, Rates]]


def tempered(model: Any, y: Any, *, exog: Any = None) -> Tempered:
    """The targets prior * likelihood ** temperature, for an SMC or annealing loop of your own.

    Args:
        model: A built-in model, or a program written with `pieces`.
        y: The series. Any missing values are part of the particle.
        exog: Regressors, as in `fit`.

    Returns:
        `init(key)`, an exact draw at temperature zero; `log_likelihood(state)`, the scalar that the
        temperature multiplies, in the data's units; and `step(key, state, temperature)`, one sweep
        that leaves that temperature's target invariant, with its acceptance rates. Nothing adapts.
        The target at one is the posterior, and its integral the evidence.

    Examples:
        >>> init, log_likelihood, step = rg.tempered(rg.ARMA(), rg.datasets.load("us_gdp_growth"))
        >>> state, rates = jax.jit(step)(jax.random.key(1), init(jax.random.key(0)), 0.5)
        >>> log_likelihood(state).shape
        ()
    """
    warn_if_sums_may_be_wrong()
    problem = prepare(model, y, exog)
    sampled, n = sampled_model(problem.model, problem.data), int(problem.data.n)

    def given(temperature: Any) -> tuple[Data, Hyper]:
        data = problem.data._replace(temperature=jnp.asarray(temperature, float))
        return jax.tree.map(jnp.asarray, (data, problem.hyper))

    def init(key: PRNGKeyArray) -> Particle:
        data, hyper = given(0.0)
        inner = sampled.draw_prior(key, data, hyper)
        return Particle(sampled.sites(inner, n, hyper), inner)

    def log_likelihood(state: Particle) -> Scalar:
        return height(sampled, state.inner, *given(1.0))

    def step(key: PRNGKeyArray, state: Particle, temperature: Any) -> tuple[Particle, Rates]:
        data, hyper = given(temperature)
        step_sizes = jax.tree.map(jnp.asarray, initial_step_sizes(sampled))
        inner, rates = sampled.sweep(key, state.inner, data, hyper, step_sizes)
        return Particle(sampled.sites(inner, n, hyper), inner), rates

    return Tempered(init, log_likelihood, step)


class KernelState(NamedTuple):
    z: dict[str, Array]
    diverging: Array
    sweep: SweepState
    data: Data
    hyper: Hyper
    rng_key: PRNGKeyArray


class RegimeKernel(MCMCKernel):
    """A kernel for `numpyro.infer.MCMC`.

    Given a program written with `pieces`, it moves the chains with our kernels and the other sites
    with NUTS, and `mcmc.run` takes the program's arguments. Given a built-in model, it makes that
    model's sweep, and `mcmc.run` takes the series and any `exog=`.

    Raises:
        InputError: From `mcmc.run`, if the program cannot be sampled exactly.

    Examples:
        >>> kernel = rg.RegimeKernel(rg.ARMA())
        >>> mcmc = numpyro.infer.MCMC(kernel, num_warmup=50, num_samples=50, progress_bar=False)
        >>> mcmc.run(jax.random.key(0), rg.datasets.load("us_gdp_growth"))
    """

    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(self, model: Model | Callable[..., Any]) -> None:
        check_model(model)
        warn_if_sums_may_be_wrong()
        self._given: Any = model
        self._sampled: Any = model

    @property
    def model(self) -> Callable[..., Any]:
        """The NumPyro program."""
        return self._sampled.program if isinstance(self._given, Model) else self._given

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: Any,
        model_args: tuple,
        model_kwargs: dict,
    ) -> KernelState:
        if init_params is not None:
            raise InputError(
                "RegimeKernel finds its own starting points, so leave init_params out."
            )
        read = self._read_built_in if isinstance(self._given, Model) else self._read_program
        data, hyper = jax.tree.map(jnp.asarray, read(*model_args, **model_kwargs))
        self._warmup, model = num_warmup, self._with(model_args, model_kwargs)

        def one(key: PRNGKeyArray) -> KernelState:
            key, first = jax.random.split(key)
            sweep = _init(model, data, hyper, data.capacity, first)
            return KernelState(sweep.position, jnp.array(False), sweep, data, hyper, key)

        return jax.jit(one if is_prng_key(rng_key) else jax.vmap(one))(rng_key)

    def sample(self, state: KernelState, model_args: tuple, model_kwargs: dict) -> KernelState:
        model = self._with(model_args, model_kwargs)

        def one(state: KernelState) -> KernelState:
            (key, own), data = jax.random.split(state.rng_key), state.data
            sweep, rates = _step(
                model, data, state.hyper, data.capacity, self._warmup, own, state.sweep
            )
            diverging = jnp.asarray(rates.get("no_divergence", 1.0) == 0)
            return state._replace(z=sweep.position, diverging=diverging, sweep=sweep, rng_key=key)

        return one(state) if is_prng_key(state.rng_key) else jax.vmap(one)(state)

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict) -> Callable[[dict], dict]:
        def with_deterministic(z: dict[str, Array]) -> dict[str, Array]:
            replay = handlers.trace(handlers.substitute(self.model, z))
            trace = replay.get_trace(*model_args, **model_kwargs)
            return z | {
                n: site["value"] for n, site in trace.items() if site["type"] == "deterministic"
            }

        return with_deterministic

    def _with(self, arguments: tuple, options: dict) -> Model:
        if isinstance(self._given, Model):
            return self._sampled
        bound = functools.partial(self._given, *arguments, **options)
        return dataclasses.replace(self._sampled, function=bound)

    def _read_built_in(self, y: Any, exog: Any = None) -> tuple[Data, Hyper]:
        _check_complete(y)
        names = getattr(exog, "columns", None)
        problem = prepare(
            self._given,
            np.asarray(y),
            exog if names is None else exog.reset_index(drop=True),
            lambda n: n,
        )
        if problem.exog is not None and tuple(problem.exog) != problem.model.exog_names:
            raise InputError(
                f"Give exog with the columns {list(problem.model.exog_names)} in order."
            )
        self._sampled = problem.model
        return problem.data, problem.hyper

    def _read_program(self, *arguments: Any, **options: Any) -> tuple[Data, Hyper]:
        bound = functools.partial(self._given, *arguments, **options)
        self._sampled, blank = Program(bound, read_outline(bound)), ProgramHyper(None, None, None)
        scales, data, possible = jax.jit(self._sampled.measure)(blank)
        if not isinstance(possible, jax.core.Tracer) and not possible.all():  # traced if parallel
            raise InputError(
                f"The value at position {self._sampled.lags + int(possible.argmin())} is missing, "
                "or impossible under the program's law in every regime. Check the data and the law."
            )
        return data, blank._replace(scales=scales)


def _check_complete(y: Any) -> None:
    if np.isnan(np.asarray(y, float)).any():
        raise InputError("The series has missing values. Use fit or sampler, which sample them.")


def _init(model: Sampled, data: Data, hyper: Hyper, n: int, key: PRNGKeyArray) -> SweepState:
    data, hyper, step_sizes = jax.tree.map(jnp.asarray, (data, hyper, initial_step_sizes(model)))
    inner = model.start(key, data, hyper)
    return SweepState(model.sites(inner, n, hyper), inner, step_sizes, jnp.zeros((), int))


def _step(
    model: Sampled,
    data: Data,
    hyper: Hyper,
    n: int,
    warmup: int,
    key: PRNGKeyArray,
    state: SweepState,
) -> tuple[SweepState, Rates]:
    data, hyper = jax.tree.map(jnp.asarray, (data, hyper))
    inner, rates = model.sweep(key, state.inner, data, hyper, state.step_sizes)
    gain = warmup_gain(state.sweeps, state.sweeps < warmup)
    step_sizes = adapt(model, state.step_sizes, rates, gain)
    return SweepState(model.sites(inner, n, hyper), inner, step_sizes, state.sweeps + 1), rates
