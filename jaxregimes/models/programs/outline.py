"""Reads a program's structure, and refuses any that cannot be sampled exactly."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions import Distribution, biject_to
from numpyro.infer import init_to_sample
from numpyro.ops.provenance import eval_provenance

from jaxregimes.distributions.shrinkage import TruncatedMixture
from jaxregimes.errors import InputError
from jaxregimes.models.programs.emissions import bare
from jaxregimes.models.programs.joint import joined
from jaxregimes.models.programs.observations import RegimeChain, RegimeSeries, misused

Trace = dict[str, dict[str, Any]]

MAX_COMBINATIONS = 10_000
_CHAIN_SITES = ("path", "transition", "stay", "weights", "diversity", "concentration", "stickiness")


class Site(NamedTuple):
    name: str
    shape: tuple[int, ...]  # unconstrained, if it is sampled
    chain: int | None  # whose plate of regimes it is in
    axis: int


class Outline(NamedTuple):
    """The continuous sites are sampled as one *free* vector, unconstrained and in this order."""

    observed: tuple[str, ...]
    chains: tuple[RegimeChain, ...]
    lags: int
    continuous: tuple[Site, ...]
    deterministic: tuple[Site, ...]
    spiked: tuple[str, ...]  # the sites that have a spike and a slab
    evidence_obstacle: str | None  # why the program is not a prior and one series, if it is not
    q: int  # the observation's MA order

    @property
    def places(self) -> dict[str, slice]:
        ends = np.cumsum([0, *(math.prod(site.shape) for site in self.continuous)]).tolist()
        return {site.name: slice(*ends[i : i + 2]) for i, site in enumerate(self.continuous)}

    @property
    def size(self) -> int:
        return sum(math.prod(site.shape) for site in self.continuous)

    def series(self, trace: Trace) -> dict[str, Any]:
        """The site of the observation, or one that stands for several."""
        return joined([trace[name] for name in self.observed])

    def holders(self) -> Float[np.ndarray, "size chains states"]:
        """Marks the regime that each free value belongs to, if any."""
        marks = np.zeros((self.size, len(self.chains), max(c.states for c in self.chains)))
        for site, place in zip(self.continuous, self.places.values(), strict=True):
            if site.chain is not None:
                states = np.indices(site.shape)[site.axis].ravel()
                marks[np.arange(place.start, place.stop), site.chain, states] = 1
        return marks

    def regime_places(self, chain: int) -> Int[np.ndarray, "states values"]:
        """Where each of a chain's regimes has its values in the free vector."""
        marks = self.holders()[:, chain, : self.chains[chain].states]
        return np.stack([np.flatnonzero(own) for own in marks.T])

    def free_at(self, trace: Trace) -> Float[Array, " size"]:
        parts = [
            biject_to(trace[n]["fn"].support).inv(trace[n]["value"]).ravel() for n in self.places
        ]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def can_redraw(self, program: Callable[[], Any], free: Array, chain: int) -> bool:
        """Whether a chain's regimes have proper priors that can be drawn from."""
        trace = self.run(program, free)[0]
        if any(_improper(trace[s.name]["fn"]) for s in self.continuous if s.chain == chain):
            return False
        try:
            jax.eval_shape(lambda: self.redraw_regime(program, jax.random.key(0), free, chain, 0))
        except NotImplementedError:  # a user's own distribution may have a density alone
            return False
        return True

    def redraw_regime(
        self, program: Callable[[], Any], key: PRNGKeyArray, free: Array, chain: int, regime: Any
    ) -> Float[Array, " size"]:
        """With one regime's sites drawn from their priors, each given the sites before it."""
        chosen = jnp.asarray(self.holders()[:, chain] > 0)[:, regime]
        for number, site in enumerate(self.continuous):
            if site.chain == chain:
                law, place = self.run(program, free)[0][site.name]["fn"], self.places[site.name]
                drawn = biject_to(law.support).inv(law.sample(jax.random.fold_in(key, number)))
                free = free.at[place].set(jnp.where(chosen[place], drawn.ravel(), free[place]))
        return free

    def log_regime_priors(
        self, program: Callable[[], Any], free: Array, chain: int
    ) -> Float[Array, " states"]:
        """For each regime, the density with which `redraw_regime` would give its values."""
        trace, total = self.run(program, free)[0], jnp.zeros(self.chains[chain].states)
        for site in self.continuous:
            if site.chain == chain:
                law, value = trace[site.name]["fn"], trace[site.name]["value"]
                part = free[self.places[site.name]].reshape(site.shape)
                logs = law.log_prob(value) + biject_to(law.support).log_abs_det_jacobian(
                    part, value
                )
                total += jnp.moveaxis(logs, site.axis, 0).reshape(len(total), -1).sum(axis=1)
        return total

    def run(self, program: Callable[[], Any], free: Float[Array, " size"]) -> tuple[Trace, Array]:
        """The trace at these values, with stand-ins for the chains' sites, and the log density of
        all that does not depend on those."""
        shapes, jacobians = {site.name: site.shape for site in self.continuous}, []

        def value(site: dict[str, Any]) -> Array | None:
            if site["type"] != "sample" or site["is_observed"]:
                return None
            if site["name"] not in shapes:
                return _stand_in(site["fn"])
            part = free[self.places[site["name"]]].reshape(shapes[site["name"]])
            transform = biject_to(site["fn"].support)
            jacobians.append(transform.log_abs_det_jacobian(part, transform(part)).sum())
            return transform(part)

        trace = handlers.trace(handlers.substitute(program, substitute_fn=value)).get_trace()
        terms = [
            (
                site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"])
            ).sum()
            for name, site in trace.items()
            if site["type"] == "sample"
            and name not in self.observed
            and (site["is_observed"] or name in shapes)
        ]
        return trace, sum(terms + jacobians, jnp.zeros(()))

    def draw(self, program: Callable[[], Any], key: PRNGKeyArray) -> Float[Array, " size"]:
        """From the prior; for a site with an improper one, from around zero."""
        return self.free_at(_prior_trace(program, key, lambda name: name not in self.places))


def read_outline(program: Callable[[], Any]) -> Outline:
    """Traces the program abstractly, so nothing is computed or compiled."""
    found = []

    def look() -> None:
        found.append(_outline(_prior_trace(program, jax.random.key(0), lambda _: False)))

    try:
        jax.eval_shape(look)
    except (IndexError, TypeError) as error:  # JAX's indexing only prints what it cannot use
        if chain := re.search(r"RegimeChain\(name='(.*?)'", str(error)):
            raise misused(chain[1]) from error
        raise
    outline = found[0]

    def given(free: Array) -> tuple:
        site = outline.series(outline.run(program, free)[0])
        return site["value"], site["fn"].presample, site["fn"].exog

    if any(
        jax.tree.leaves(
            eval_provenance(
                given, free=jax.ShapeDtypeStruct((outline.size,), jnp.result_type(float))
            )
        )
    ):
        raise InputError(
            "The observation's obs= or exog= depends on a sampled site, so it is not data. Move "
            "that calculation into the law."
        )
    return outline


def _improper(law: Distribution) -> bool:
    return type(bare(law)).__name__ in ("ImproperUniform", "MaskedDistribution")


def _stand_in(law: Distribution) -> Array:
    zeros = jnp.zeros(law.shape(), int if law.support.is_discrete else float)
    return zeros if law.support.is_discrete else law.support.feasible_like(zeros)


def _prior_trace(
    program: Callable[[], Any], key: PRNGKeyArray, skip: Callable[[str], bool]
) -> Trace:
    def value(site: dict[str, Any]) -> Array | None:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        if skip(site["name"]) or (
            site["name"].rpartition("_")[2] in _CHAIN_SITES and site["fn"].support.is_discrete
        ):
            return _stand_in(site["fn"])
        return None if site["fn"].support.is_discrete else init_to_sample(site)

    seeded = handlers.substitute(handlers.seed(program, key), substitute_fn=value)
    return handlers.trace(seeded).get_trace()


def _outline(trace: Trace) -> Outline:
    if not (sites := [_checked(site, trace) for site in _observations(trace)]):
        raise InputError("The program needs one pieces.observe or pieces.observe_arma, or more.")
    observed, observation = tuple(site["name"] for site in sites), joined(sites)["fn"].observation
    chains = observation.chains
    if math.prod(chain.states for chain in chains) > MAX_COMBINATIONS:
        raise InputError(
            f"The chains have over {MAX_COMBINATIONS:,} combinations of states. Use fewer."
        )
    ours = {name for chain in chains for name in chain.site_names}
    continuous, deterministic, spiked, obstacle = [], [], [], None
    for name, site in trace.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise InputError(
                f"The plate {name!r} subsamples, which is not exact. Use all its items."
            )
        if name in ours and site["is_observed"]:
            raise InputError(
                f"{name!r} belongs to a chain and cannot be fixed. Tighten its prior instead."
            )
        if name in ours or name in observed or site["type"] not in ("sample", "deterministic"):
            continue
        if site["type"] == "deterministic":
            deterministic.append(_site(site, jnp.shape(site["value"]), chains))
        elif site["is_observed"]:
            obstacle = f"{name!r} is a factor, or an observed site that no piece declares"
        elif site["fn"].support.is_discrete:
            raise InputError(
                f"{name!r} is a discrete site that no piece declares, so it cannot be sampled "
                "exactly. Make it a chain passed to the observation, or sum it out of the law."
            )
        else:
            shape = biject_to(site["fn"].support).inverse_shape(jnp.shape(site["value"]))
            continuous.append(_site(site, shape, chains))
            if isinstance(bare(site["fn"]), TruncatedMixture):
                spiked.append(name)
            if site["scale"] is not None or _improper(site["fn"]):
                obstacle = f"{name!r} has an improper, scaled or masked prior"
    latent = (tuple(continuous), tuple(deterministic), tuple(spiked))
    return Outline(observed, chains, observation.lags, *latent, obstacle, observation.q)


def observation_of(trace: Trace, chain: str) -> dict[str, Any]:
    """The site of the series that depend on the chain of this name, as one."""
    names = [
        [own.name for own in getattr(site["fn"], "base_dist", site["fn"]).observation.chains]
        for site in _observations(trace)
    ]
    found = [site for site, own in zip(_observations(trace), names, strict=True) if chain in own]
    if not found:
        known = list(dict.fromkeys(name for own in names for name in own))
        raise InputError(f"The program observes no chain named {chain!r}. Its chains are {known}.")
    return joined([_checked(site, trace) for site in found])


def _observations(trace: Trace) -> list[dict[str, Any]]:
    return [
        site
        for site in trace.values()
        if site["type"] == "sample"
        and isinstance(getattr(site["fn"], "base_dist", site["fn"]), RegimeSeries)
    ]


def _checked(site: dict[str, Any], trace: Trace) -> dict[str, Any]:
    if not site["is_observed"]:
        raise InputError(f"The observation {site['name']!r} has no data. Pass the series as obs=.")
    scoped = (
        any(f"{chain.name}_path" not in trace for chain in bare(site["fn"]).observation.chains)
        if isinstance(site["fn"], RegimeSeries)
        else True
    )
    if scoped or site["cond_indep_stack"] or site["scale"] is not None:
        raise InputError(
            f"The observation {site['name']!r} is inside a plate, mask, scale or scope, which its "
            "chains cannot follow. Move it outside."
        )
    if site["fn"].event_shape != jnp.shape(site["value"]):
        raise InputError(
            f"The law gives values of shape {site['fn'].event_shape[1:]} but the series has "
            f"{jnp.shape(site['value'])[1:]}. It must be one date's: index parameters by the state."
        )
    return site


def _site(site: dict[str, Any], shape: tuple[int, ...], chains: tuple[RegimeChain, ...]) -> Site:
    frames = {frame.name: frame.dim for frame in site["cond_indep_stack"]}
    for number, chain in enumerate(chains):
        if (dim := frames.get(chain.plate_name)) is None:
            continue
        if site["type"] == "sample":
            return Site(site["name"], shape, number, len(site["fn"].batch_shape) + dim)
        if shape[:1] != (chain.states,):
            raise InputError(
                f"{site['name']!r} is among the regimes of {chain.name!r}, so its first axis must "
                f"have length {chain.states}. Its shape is {shape}."
            )
        return Site(site["name"], shape, number, 0)
    return Site(site["name"], shape, None, 0)
