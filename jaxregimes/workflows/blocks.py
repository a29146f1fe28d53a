"""Our moves of a program's chains, as blocks for `numpyro.infer.Gibbs`.

Each function gives a pair of a kernel and the sites that it moves. `Gibbs` lets a site belong to
one block only, so a chain takes either `path` and `transitions`, or else `jumps`.
"""

import copy
import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray
from numpyro import handlers
from numpyro.infer.gibbs import GIBBS_SITES_KWARG
from numpyro.infer.mcmc import MCMCKernel

from jaxregimes.errors import InputError
from jaxregimes.inference.sweeps import adapt, initial_step_sizes, warmup_gain
from jaxregimes.models.core.paths import Chains
from jaxregimes.models.programs import moves
from jaxregimes.models.programs.continuous import Scales
from jaxregimes.models.programs.model import Program, ProgramHyper
from jaxregimes.models.programs.outline import Trace, observation_of, read_outline
from jaxregimes.protocol import Rates
from jaxregimes.runtime.process import warn_if_sums_may_be_wrong

__all__ = ["jumps", "path", "transitions"]

Sites = dict[str, Array]
Block = tuple[MCMCKernel, Callable[[Trace], list[str]]]


def path(program: Callable[..., Any], chain: str) -> Block:
    """A block that draws the site `{chain}_path` given all the others.

    The draw is exact, by forward filtering and backward sampling (Chib 1996), and costs the dates
    times the square of the states. Under `observe_arma` with MA terms it is a Metropolis move on
    blocks of dates, proposed from Klaassen's (2002) approximation.

    Args:
        program: A NumPyro program written with `pieces`. All blocks must get the same one.
        chain: The name of one of its chains.

    Examples:
        >>> def levels(y):
        ...     chain = rg.pieces.markov_chain("state", states=2)
        ...     with chain.regimes:
        ...         level = numpyro.sample("level", dist.Normal(0, 5))
        ...     rg.pieces.observe("y", lambda k: dist.Normal(level[k]), chain, obs=y)
        >>> ours = [rg.blocks.path(levels, "state"), rg.blocks.transitions(levels, "state")]
        >>> kernel = numpyro.infer.Gibbs([*ours, (numpyro.infer.NUTS(levels), None)])
        >>> mcmc = numpyro.infer.MCMC(kernel, num_warmup=50, num_samples=50, progress_bar=False)
        >>> mcmc.run(jax.random.key(0), np.repeat([0.0, 4.0], 20))
        >>> mcmc.get_samples()["state_path"].shape
        (50, 40)
    """
    return _PathKernel(program, chain).block


def transitions(program: Callable[..., Any], chain: str) -> Block:
    """A block that moves a chain's transition probabilities given its path, and with them a sticky
    HDP's weights and hyperparameters (Fox and others 2011). Its arguments are those of `path`.

    Examples:
        >>> def breaking(y):
        ...     chain = rg.pieces.change_point_chain("state", breaks=1)
        ...     rg.pieces.observe("y", lambda k: dist.Normal(3.0 * k), chain, obs=y)
        >>> kernel, sites = rg.blocks.transitions(breaking, "state")
    """
    return _TransitionKernel(program, chain).block


def jumps(program: Callable[..., Any], chain: str) -> Block:
    """A block that splits, merges, adds and removes a chain's regimes (Green 1995).

    A jump changes the path, the transitions and the sites under `chain.regimes` together, so this
    block owns all three. Between jumps it moves the first two as `path` and `transitions` do, and
    the third by NUTS, with a step size that adapts in warm-up. Its arguments are those of `path`.

    Examples:
        >>> def levels(y):
        ...     chain = rg.pieces.reversible_jump_chain("state", max_regimes=4)
        ...     with chain.regimes:
        ...         level = numpyro.sample("level", dist.Normal(0, 5))
        ...     scale = numpyro.sample("scale", dist.HalfNormal())
        ...     rg.pieces.observe("y", lambda k: dist.Normal(level[k], scale), chain, obs=y)
        >>> blocks = [rg.blocks.jumps(levels, "state"), (numpyro.infer.NUTS(levels), None)]
        >>> kernel = numpyro.infer.Gibbs(blocks)
    """
    return _JumpKernel(program, chain).block


class _Tuning(NamedTuple):
    scales: Scales
    step_sizes: Rates
    sweeps: Array
    warmup: Array


class BlockState(NamedTuple):
    z: Sites
    rng_key: PRNGKeyArray
    tuning: _Tuning | None = None


class _ChainKernel(MCMCKernel):
    """It keeps nothing that depends on other blocks' sites, so it needs no refreshing."""

    sample_field = "z"

    def __init__(self, program: Callable[..., Any], chain: str) -> None:
        if not callable(program) or not isinstance(chain, str):
            raise InputError(
                "A block takes a NumPyro program written with rg.pieces, and then the name of one "
                'of its chains, as in rg.blocks.path(program, "state").'
            )
        warn_if_sums_may_be_wrong()
        self.model, self._chain = program, chain

    @property
    def block(self) -> Block:
        return self, self._sites

    @abstractmethod
    def _sites(self, trace: Trace) -> list[str]: ...

    @abstractmethod
    def _move(
        self, key: PRNGKeyArray, state: BlockState, arguments: tuple, options: dict
    ) -> BlockState: ...

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: Sites | None,
        model_args: tuple,
        model_kwargs: dict,
    ) -> BlockState:
        if not init_params:
            raise InputError("A block runs inside numpyro.infer.Gibbs. Alone, use RegimeKernel.")
        state = BlockState(jax.tree.map(jnp.asarray, init_params), rng_key)
        site = observation_of(self._trace(state, model_args, model_kwargs), self._chain)
        missing = jnp.isnan(site["value"]).any()
        if not isinstance(missing, jax.core.Tracer) and missing:
            raise InputError(
                "The series has missing values. Use fit or sampler, which sample them."
            )
        return state

    def sample(self, state: BlockState, model_args: tuple, model_kwargs: dict) -> BlockState:
        key, own = jax.random.split(state.rng_key)
        moved = self._move(own, state, model_args, model_kwargs)
        z = {name: moved.z[name].astype(old.dtype) for name, old in state.z.items()}
        return moved._replace(z=z, rng_key=key)

    def refresh(self, state: BlockState, model_args: tuple, model_kwargs: dict) -> BlockState:
        return state

    def wrap_model(self, wrapper: Callable) -> "_ChainKernel":
        kernel = copy.copy(self)
        kernel.model = wrapper(self.model)
        return kernel

    def _trace(self, state: BlockState, arguments: tuple, options: dict) -> Trace:
        program = handlers.substitute(self.model, state.z)
        return handlers.trace(program).get_trace(*arguments, **options)


class _PathKernel(_ChainKernel):
    def _sites(self, trace: Trace) -> list[str]:
        observation_of(trace, self._chain)
        return [f"{self._chain}_path"]

    def _move(
        self, key: PRNGKeyArray, state: BlockState, arguments: tuple, options: dict
    ) -> BlockState:
        trace = self._trace(state, arguments, options)
        site = observation_of(trace, self._chain)
        series, observation = site["fn"], site["fn"].observation
        number = observation.number_of(self._chain)
        chains = Chains.of(series.paths, [own.law_at(_values(trace)) for own in observation.chains])
        path = observation.emission.move_path(key, chains, number, series.data(site["value"]))
        return state._replace(z={f"{self._chain}_path": path})


class _TransitionKernel(_ChainKernel):
    def _sites(self, trace: Trace) -> list[str]:
        observation = observation_of(trace, self._chain)["fn"].observation
        chain = observation.chains[observation.number_of(self._chain)]
        if chain.law.sized:
            raise InputError(
                f"The number of regimes of {chain.name!r} changes only by jumps. Use "
                f"rg.blocks.jumps(program, {chain.name!r}) in place of path and transitions."
            )
        return [name for name in chain.site_names if name != f"{chain.name}_path"]

    def _move(
        self, key: PRNGKeyArray, state: BlockState, arguments: tuple, options: dict
    ) -> BlockState:
        series = observation_of(self._trace(state, arguments, options), self._chain)["fn"]
        number = series.observation.number_of(self._chain)
        chain, path = series.observation.chains[number], series.paths[number]
        law = chain.law.update(key, chain.law_at(state.z), path, len(path), chain.hyper)
        return state._replace(z=chain.sites(law, path))


class _JumpKernel(_ChainKernel):
    def _sites(self, trace: Trace) -> list[str]:
        observation = observation_of(trace, self._chain)["fn"].observation
        chain = observation.chains[observation.number_of(self._chain)]
        if not chain.law.exchangeable:
            raise InputError(
                f"The regimes of {chain.name!r} come in a fixed order, and cannot be split. Use "
                "rg.blocks.path and rg.blocks.transitions."
            )
        return chain.site_names + [
            name
            for name, site in trace.items()
            if site["type"] == "sample" and not site["is_observed"]
            if any(frame.name == chain.plate_name for frame in site["cond_indep_stack"])
        ]

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: Sites | None,
        model_args: tuple,
        model_kwargs: dict,
    ) -> BlockState:
        state = super().init(rng_key, num_warmup, init_params, model_args, model_kwargs)
        model = self._unconditioned(model_args, model_kwargs)
        outline = model.outline
        number = [chain.name for chain in outline.chains].index(self._chain)
        if not outline.can_redraw(model.function, jnp.zeros(outline.size), number):
            raise InputError(
                "A merge draws the regime that it frees from its prior, so those of "
                f"{self._chain!r} must be proper. Change them, or use path and transitions."
            )
        scales = jax.jit(model.measure)(ProgramHyper(None, None, None))[0]
        sizes = {move: jnp.asarray(size, float) for move, size in initial_step_sizes(model).items()}
        return state._replace(tuning=_Tuning(scales, sizes, jnp.int32(0), jnp.int32(num_warmup)))

    def _move(
        self, key: PRNGKeyArray, state: BlockState, arguments: tuple, options: dict
    ) -> BlockState:
        assert state.tuning is not None
        scales, step_sizes, sweeps, warmup = state.tuning
        model, trace = (
            self._unconditioned(arguments, options),
            self._trace(state, arguments, options),
        )
        outline, site = model.outline, model.outline.series(trace)
        number = site["fn"].observation.number_of(self._chain)
        target = moves.Target(outline, model.function, site["fn"].data(site["value"]), scales)
        laws = tuple(chain.law_at(_values(trace)) for chain in outline.chains)
        now = moves.ProgramState(outline.free_at(trace), site["fn"].paths.astype(jnp.int8), laws)

        sites_key, jump_key, chain_key = jax.random.split(key, 3)
        names = [name for name in outline.places if name in state.z]
        now, rates = moves.move_sites(sites_key, now, target, names, step_sizes["nuts"])
        now = moves.move_chain(
            chain_key, moves.jump(jump_key, now, target, number)[0], target, number
        )

        z = _values(outline.run(model.function, now.free)[0])
        z |= outline.chains[number].sites(now.laws[number], now.paths[number])
        step_sizes = adapt(model, step_sizes, rates, warmup_gain(sweeps, sweeps < warmup))
        return state._replace(z=z, tuning=_Tuning(scales, step_sizes, sweeps + 1, warmup))

    def _unconditioned(self, arguments: tuple, options: dict) -> Program:
        """With the other blocks' sites free again, so that its outline has every site."""
        options = {name: value for name, value in options.items() if name != GIBBS_SITES_KWARG}
        bound = functools.partial(self.model, *arguments, **options)
        return Program(bound, read_outline(bound))


def _values(trace: Trace) -> Sites:
    return {name: site["value"] for name, site in trace.items() if site["type"] == "sample"}
