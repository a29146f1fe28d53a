"""One sweep over a sparse model's breaks and steps. Each move costs a pass over the dates."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.kernels.jumps.sparse_breaks import Score, Steps, move_structure, propose_date
from jaxregimes.kernels.jumps.variance_breaks import noise_size, propose_variance_breaks
from jaxregimes.kernels.metropolis.manifold_mala import Geometry, manifold_mala
from jaxregimes.kernels.numerics.loops import forwards, put
from jaxregimes.kernels.numerics.small import choose
from jaxregimes.kernels.numerics.variates import open_uniform, uniform_blocks
from jaxregimes.models.sparse.prior import StepPrior
from jaxregimes.models.sparse.target import StepTarget
from jaxregimes.protocol import Count, Rates, Scalar

_JOINT_STEPS = 4  # that move together with the first regime's terms
_PRIORITY = 0.7  # of a step that is a change, against a uniform for every step


def sweep_steps(
    key: PRNGKeyArray, steps: Steps, target: StepTarget, step_size: Scalar
) -> tuple[Steps, Rates]:
    """Leave the target invariant, and end with the unused steps drawn from their prior."""
    jump_key, variance_key, terms_key, latent_key = jax.random.split(key, 4)
    turns = 2 + len(steps.dates) // 6
    steps, height, jumps = move_breaks(jump_key, steps, target, turns)
    steps, variances, dates = move_variances_and_dates(variance_key, steps, height, target, turns)
    steps, terms = move_terms(terms_key, steps, target, step_size)
    rates = {"jumps": jumps, "variances": variances, "dates": dates, "terms": terms}
    return move_latent(latent_key, steps, target), rates


def move_breaks(
    key: PRNGKeyArray, steps: Steps, target: StepTarget, turns: int
) -> tuple[Steps, Scalar, Scalar]:
    """Births, deaths and jumps between spike and slab. Also the log target, and the acceptance."""
    (latent_key, uniform_key), size = jax.random.split(key), steps.rows.shape[1]
    land, fresh = target.landscape(), target.prior.draw_latent(latent_key, (turns, size))

    def turn(carry: tuple[Steps, Score], noise: tuple[Array, Array]) -> tuple[tuple, Array]:
        steps, score, accepted = move_structure(*noise, *carry, land)
        return (steps, score), accepted

    noise = open_uniform(uniform_key, (turns, 6 + 2 * size)), fresh
    (steps, score), accepted = lax.scan(turn, (steps, land.score(steps)), noise)
    return steps, score.log_target, accepted.mean(dtype=float)


def move_variances_and_dates(
    key: PRNGKeyArray, steps: Steps, height: Scalar, target: StepTarget, turns: int
) -> tuple[Steps, Scalar, Scalar]:
    """Also the acceptance of each. The dates come last, since they would outdate the guide."""
    (latent_key, uniform_key), size = jax.random.split(key), steps.rows.shape[1]
    land, guide = target.landscape(), target.variance_guide(steps)

    def turn(carry: tuple[Steps, Scalar], noise: tuple[Array, ...]) -> tuple[tuple, Array]:
        (steps, height), (of_variances, uniforms, fresh) = carry, noise
        proposal, log_factor = lax.cond(
            of_variances,
            lambda: propose_variance_breaks(uniforms[1:], fresh, steps, land, guide),
            lambda: propose_date(uniforms[1:3], steps, land.n),
        )
        proposed = lax.cond(log_factor > -jnp.inf, target.log_density, lambda _: height, proposal)
        accept = jnp.log(uniforms[0]) < proposed - height + log_factor
        return choose(accept, (proposal, proposed), carry), accept

    noise = (
        jnp.arange(tries := turns + turns // 2) < turns,
        open_uniform(uniform_key, (tries, 1 + noise_size(size))),
        target.prior.draw_latent(latent_key, (tries, 2, size)),
    )
    (steps, _), accepted = lax.scan(turn, (steps, height), noise)
    return steps, accepted[:turns].mean(dtype=float), accepted[turns:].mean(dtype=float)


def move_terms(
    key: PRNGKeyArray, steps: Steps, target: StepTarget, step_size: Scalar
) -> tuple[Steps, Scalar]:
    """Manifold MALA on the first regime's terms of the mean together with a few of their steps,
    which follows the ridge between AR and MA terms. No step crosses between spike and slab."""
    (choice_key, move_key), pattern = jax.random.split(key), target.changed(steps)
    size, used = pattern.shape[1] - 1, (steps.dates < target.data.n)[:, None]
    urgency = used * (open_uniform(choice_key, (len(used), size)) + _PRIORITY * pattern[:, :-1])

    def most_urgent(left: Array, _: None) -> tuple[Array, Array]:
        return put(left, place := jnp.argmax(left), -jnp.ones(())), place

    chosen = lax.scan(most_urgent, urgency.ravel(), length=min(_JOINT_STEPS, urgency.size))[1]
    rows, columns = jnp.divmod(jnp.concatenate([jnp.arange(size), size + chosen]), size)
    places = (rows[:, None, None] == jnp.arange(1 + len(used))[None, :, None]) & (
        columns[:, None, None] == jnp.arange(size + 1)[None, None]
    )

    def shifted(shifts: Array) -> Steps:
        return steps._replace(rows=steps.rows + (places * shifts[:, None, None]).sum(axis=0))

    def geometry(shifts: Array) -> Geometry:
        found = target.geometry(moved := shifted(shifts), rows, columns)
        same = (target.changed(moved) == pattern).all()
        return found._replace(log_density=jnp.where(same, found.log_density, -jnp.inf))

    shifts, chance = manifold_mala(move_key, jnp.zeros(len(rows)), geometry, step_size)
    return shifted(shifts), chance


def move_latent(key: PRNGKeyArray, steps: Steps, target: StepTarget) -> Steps:
    """Propose each latent variable from its prior, and then draw the unused steps."""
    (latent_key, uniform_key), (breaks, size) = jax.random.split(key), steps.latent.shape
    fresh, used = target.prior.draw_latent(latent_key, (breaks, size)), steps.dates < target.data.n
    thresholds, for_unused = uniform_blocks(uniform_key, (breaks, size), (breaks, 2, size))
    laws = target.prior.shrinkage(jnp.stack([fresh, steps.latent]), steps.rows[:-1].cumsum(axis=0))
    new, old = laws.log_prob(steps.rows[1:])
    latent = jnp.where(~used[:, None] | (jnp.log(thresholds) < new - old), fresh, steps.latent)
    rows = fill_steps(target.prior, steps.rows, latent, used.sum(), for_unused)
    return Steps(rows, steps.dates, latent)


def fill_steps(
    prior: StepPrior, rows: Array, latent: Array, used: Count | int, uniforms: Array
) -> Float[Array, "1+breaks size"]:
    """Keep this many steps, and draw the rest from the prior."""

    def step(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (level, rows), k = carry, k + jnp.asarray(used, k.dtype)
        value = prior.shrinkage(latent[k], level).from_uniforms(*uniforms[k])
        return level + value, put(rows, k + 1, value)

    level = jnp.where(jnp.arange(len(rows))[:, None] <= used, rows, 0.0).sum(axis=0)
    return forwards(len(latent) - used, step, (level, rows))[1]
