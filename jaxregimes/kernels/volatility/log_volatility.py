"""Exact moves for a latent AR(1) log variance and its parameters, in time linear in its length.

Both work on the path whitened by a Laplace approximation of its posterior, whose precision is
tridiagonal. The whitened path is nearly standard normal whatever the parameters, so they can move
almost as if it were integrated out, and Hamiltonian dynamics need only a few steps. Unlike a normal
mixture for log chi-square, this takes tempering, Student-t errors and zero returns in its stride.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxregimes.distributions.vector_log import vector_log
from jaxregimes.kernels.numerics.forms import Affine, Weights
from jaxregimes.kernels.numerics.recursions import tabulate
from jaxregimes.kernels.numerics.small import choose
from jaxregimes.kernels.numerics.variates import to_normal, uniform_blocks
from jaxregimes.runtime.lanes import has_few_lanes

Path = Float[Array, " dates"]
Scalar = Float[Array, ""]
_NEWTON_STEPS = 2  # to the point of expansion; the approximation about it is one more
_LEAPFROG_STEPS = 5
_WIDEST_TURN = 0.36  # a step's angle; five of them make about a quarter circle
_SMOOTHING = 0.85


class AR1(NamedTuple):
    """Stationary from its first date."""

    level: Scalar
    persistence: Scalar
    scale: Scalar

    def shocks(self, path: Path, observed: Bool[Array, " dates"]) -> Path:
        """The standardised innovations, which are linear in the path and in the level."""
        x = path - self.level
        first = x[:1] * jnp.sqrt(1 - self.persistence**2)
        return (
            jnp.where(observed, jnp.concatenate([first, x[1:] - self.persistence * x[:-1]]), 0.0)
            / self.scale
        )

    def log_density(self, path: Path, observed: Bool[Array, " dates"]) -> Scalar:
        normaliser = jnp.log1p(-(self.persistence**2)) / 2 - observed.sum() * jnp.log(self.scale)
        return normaliser - (self.shocks(path, observed) ** 2).sum() / 2

    def simulate(self, normals: Path, previous: Scalar | None = None) -> Path:
        """From the stationary law, or onwards from a previous value."""
        if previous is None:
            first = normals[0] * self.scale / jnp.sqrt(1 - self.persistence**2)
        else:
            first = self.persistence * (previous - self.level) + self.scale * normals[0]
        shocks = (self.scale * normals).at[0].set(first)
        return self.level + _decay(shocks, self.persistence)


class Conditional(NamedTuple):
    """The path's law given the parameters, the data and all else."""

    prior: AR1
    log_likelihood: Callable[[Path], Scalar]
    # The slope and minus the curvature; if `coupled`, also that between each date and the next.
    derivatives: Callable[[Path], tuple[Path, ...]]
    log_constant: Scalar  # the rest of the log target that depends on the parameters
    coupled: bool = False


class _Expansion(NamedTuple):
    """A log-likelihood to second order in the path: pull * h - curvature * h^2 / 2."""

    pull: Path
    curvature: Path
    between: Path | None = None  # and less this times h[t] h[t + 1]


class _Laplace(NamedTuple):
    """A normal with precision L D L', where L has ones on its diagonal."""

    centre: Path  # L' (mode - level)
    pivots: Path
    links: Path  # L[t, t - 1]


def rough_path(squares: Path, powers: Path, level: Scalar) -> Path:
    """A moving average of squared errors, from which Newton's method starts."""
    terms = jnp.stack([powers * squares, powers], axis=1)
    total, weight = (_decay(terms, _SMOOTHING) + _decay(terms[::-1], _SMOOTHING)[::-1]).T
    return vector_log((total + 0.05 * jnp.exp(level)) / (weight + 0.05))


def update(
    key: PRNGKeyArray,
    path: Path,
    free: Float[Array, " size"],
    conditional: Callable[[Float[Array, " size"]], Conditional],
    directions: Float[Array, "moves size"],
    turn: Scalar,
    rough: Path,
    n: Int[Array, ""] | int,
    leeway: Scalar | float,
) -> tuple[Path, Float[Array, " size"], Float[Array, " moves"], Scalar]:
    """Random-walk steps of the parameters along each direction, then a Hamiltonian path move.

    Leaves their joint posterior invariant, provided that `rough` depends on neither. Also gives the
    acceptance probabilities of each.

    The likelihood is expanded once, about the path's mode under an auxiliary copy of the parameters
    that has normal noise of sd `leeway`. Each step then costs one factorisation. A coupled
    likelihood leans on the parameters far more, so each step expands it afresh about that path.
    """
    dates, moves = len(path), len(directions)
    observed = jnp.arange(dates) < n
    for_momentum, for_copy, for_steps, thresholds, (for_angle, threshold) = uniform_blocks(
        key, (dates,), free.shape, (moves,), (moves,), (2,)
    )
    copy = free + leeway * to_normal(for_copy)
    reference = _near_mode(conditional(copy), rough, n)
    expansion = _expand(conditional(copy), reference)

    def approximate(given: Conditional) -> _Laplace:
        return _approximate(
            given.prior, _expand(given, reference) if given.coupled else expansion, n
        )

    def height(free: Array, laplace: _Laplace, path: Path) -> Scalar:
        given, volume = conditional(free), vector_log(laplace.pivots).sum() / 2
        return (
            given.log_constant
            + given.prior.log_density(path, observed)
            + given.log_likelihood(path)
            - volume
            - (((free - copy) / leeway) ** 2).sum() / 2
        )

    prior = conditional(free).prior
    laplace, x = approximate(conditional(free)), jnp.where(observed, path - prior.level, 0.0)
    x += jnp.append(laplace.links[1:] * x[1:], 0.0)
    white = jnp.sqrt(laplace.pivots) * (x - laplace.centre)

    def walk(carry: tuple, noise: tuple[Array, Array]) -> tuple[tuple, Array]:
        (position, _, _, current), (step, threshold) = carry, noise
        proposal = position + step
        laplace = approximate(given := conditional(proposal))
        path = _colour(given.prior, laplace, white, n)
        proposed = height(proposal, laplace, path)
        chance = _chance(proposed - current)
        return choose(threshold < chance, (proposal, laplace, path, proposed), carry), chance

    start = (free, laplace, path, height(free, laplace, path))
    noise = (directions * to_normal(for_steps)[:, None], thresholds)
    (free, laplace, path, current), chances = lax.scan(walk, start, noise)

    # The standard normal part of the dynamics is an exact rotation; the rest comes as kicks.
    given = conditional(free)
    angle = jnp.minimum(0.25 * turn, _WIDEST_TURN) * (0.7 + 0.3 * for_angle)

    def leap(step: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cos, sin = jnp.cos(angle * (step > 0)), jnp.sin(angle * (step > 0))
        white, momentum, _ = carry
        white, momentum = cos * white + sin * momentum, cos * momentum - sin * white
        moved = _colour(given.prior, laplace, white, n)
        slope = given.derivatives(moved)[0] - _times_precision(
            given.prior, moved - given.prior.level, n
        )
        force = _eliminate(laplace.links, slope, n) / jnp.sqrt(laplace.pivots) + white
        share = jnp.where((step == 0) | (step == _LEAPFROG_STEPS), 0.5, 1.0)
        return white, momentum + share * angle * force, moved

    momentum = jnp.where(observed, to_normal(for_momentum), 0.0)
    _, final, moved = lax.fori_loop(0, _LEAPFROG_STEPS + 1, leap, (white, momentum, path))
    chance = _chance(height(free, laplace, moved) - current + (momentum**2 - final**2).sum() / 2)
    return jnp.where(threshold < chance, moved, path), free, chances, chance


def level_likelihood(
    prior: AR1, path: Path, observed: Bool[Array, " dates"]
) -> tuple[Scalar, Scalar]:
    """The slope and information of the path's normal likelihood for a shift in the level."""
    unit = prior._replace(level=jnp.zeros(())).shocks(jnp.ones_like(path), observed)
    return (unit * prior.shocks(path, observed)).sum(), (unit**2).sum()


def response(prior: AR1, curvature: Path, push: Path, n: Int[Array, ""] | int) -> Path:
    """How far the path's mode follows a `push` to the peak of a likelihood of this curvature."""
    laplace = _approximate(
        prior._replace(level=jnp.zeros(())), _Expansion(curvature * push, curvature), n
    )
    return _substitute(laplace.links, laplace.centre, n)


def _chance(log_ratio: Scalar) -> Scalar:
    return jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)))


def _decay(terms: Array, rate: Scalar | float) -> Array:
    def step(t: Array, total: Array) -> tuple[Array, Array]:
        return (rate * total + terms[t],) * 2

    terms = jnp.asarray(terms)
    return tabulate(step, jnp.zeros_like(terms[0]), len(terms), jnp.zeros_like(terms), Affine())[1]


def _diagonal(prior: AR1, dates: int, n: Array | int) -> Path:
    t = jnp.arange(dates)
    return (1 + prior.persistence**2 * ((t < n - 1).astype(float) - (t == 0))) / prior.scale**2


def _times_precision(prior: AR1, x: Path, n: Array | int) -> Path:
    x = jnp.where(jnp.arange(len(x)) < n, x, 0.0)
    neighbours = jnp.pad(x[1:], (0, 1)) + jnp.pad(x[:-1], (1, 0))
    return _diagonal(prior, len(x), n) * x - prior.persistence / prior.scale**2 * neighbours


def _expand(given: Conditional, path: Path) -> _Expansion:
    slope, curvature, *coupling = given.derivatives(path)
    blank = _Expansion(slope, curvature, *coupling)
    return blank._replace(pull=slope + _curved(blank, path))


def _curved(expansion: _Expansion, path: Path) -> Path:
    """The expansion's matrix times a path."""
    if (between := expansion.between) is None:
        return expansion.curvature * path
    neighbours = between * jnp.pad(path[1:], (0, 1)) + jnp.pad((between * path)[:-1], (1, 0))
    return expansion.curvature * path + neighbours


def _near_mode(given: Conditional, rough: Path, n: Array | int) -> Path:
    def newton(_: Array, path: Path) -> Path:
        laplace = _approximate(given.prior, _expand(given, path), n)
        mode = given.prior.level + _substitute(laplace.links, laplace.centre, n)
        return path + jnp.clip(mode - path, -3, 3)

    return lax.fori_loop(0, _NEWTON_STEPS, newton, rough)


def _approximate(prior: AR1, expansion: _Expansion, n: Array | int) -> _Laplace:
    dates, between = len(expansion.pull), expansion.between
    main = _diagonal(prior, dates, n) + expansion.curvature
    right = expansion.pull - _curved(expansion, jnp.full(dates, prior.level))

    def off(t: Array | slice) -> Array:
        return -prior.persistence / prior.scale**2 + (0.0 if between is None else between[t])

    def factor(t: Array, memory: tuple[Array, Array]) -> tuple[tuple, tuple]:
        link, earlier = memory
        pivot, value = main[t] - link * off(t - 1), right[t] - link * earlier
        return (off(t) / pivot, value), (pivot, value)

    def links(pivots: Path) -> Path:
        return jnp.pad(off(slice(-1)) / pivots[:-1], (1, 0))

    if has_few_lanes() and between is None:
        pivots = _pivots_by_filter(prior, expansion.curvature, n)
        solved = _eliminate(links(pivots), right, n)
    else:
        start, blank = (jnp.zeros(()), jnp.zeros(())), (jnp.ones(dates), jnp.zeros(dates))
        pivots, solved = tabulate(factor, start, n, blank)[1]
    return _Laplace(solved / pivots, pivots, links(pivots))


def _pivots_by_filter(prior: AR1, curvature: Path, n: Array | int) -> Path:
    """A pivot is a date's filtered information plus what the next date's shock adds. Written as a
    ratio of two weights, that recursion has no subtraction, and can be run in blocks."""
    decay, variance = prior.persistence**2, prior.scale**2

    def divisor(t: Array, ratio: tuple[Array, Array]) -> Scalar:
        return (decay + variance * curvature[t]) * ratio[0] + variance * ratio[1]

    def step(t: Array, ratio: tuple[Array, Array]) -> tuple[tuple, Array]:
        filtered = curvature[t] * ratio[0] + ratio[1]
        pivot = filtered + jnp.where(t < n - 1, decay / variance, 0.0)
        return (jnp.ones(()), filtered / divisor(t, ratio)), pivot

    start, form = (jnp.ones(()), (1 - decay) / variance), Weights(lambda *x: jnp.log(divisor(*x)))
    return tabulate(step, start, n, jnp.ones_like(curvature), form)[1]


def _colour(prior: AR1, laplace: _Laplace, white: Path, n: Array | int) -> Path:
    right = laplace.centre + white / jnp.sqrt(laplace.pivots)
    return prior.level + _substitute(laplace.links, right, n)


def _eliminate(links: Path, right: Path, n: Array | int) -> Path:
    """Solve L x = right."""

    def step(t: Array, previous: Array) -> tuple[Array, Array]:
        return (right[t] - links[t] * previous,) * 2

    return tabulate(step, jnp.zeros(()), n, jnp.zeros_like(right), Affine())[1]


def _substitute(links: Path, right: Path, n: Array | int) -> Path:
    """Solve L' x = right."""

    def step(t: Array, later: Array) -> tuple[Array, Array]:
        value = right[t] - later
        return links[t] * value, value

    return tabulate(step, jnp.zeros(()), n, jnp.zeros_like(right), Affine(), reverse=True)[1]
