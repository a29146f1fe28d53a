"""A switching ARMA's regimes in canonical order, so that draws can be compared."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxregimes.kernels.numerics.loops import unsigned
from jaxregimes.kernels.paths.guided_paths import canonical_labels, moved_to
from jaxregimes.models.arma.state import ARMAState
from jaxregimes.models.core.chains import Chain
from jaxregimes.models.parts.layout import NO_CHAIN, Layout
from jaxregimes.protocol import Data

Labels = Int[Array, "chains states"]


def canonical(
    layout: Layout, chain: Chain, paths: Array, errors: Float[Array, " dates"], data: Data
) -> Labels:
    """Each state's place in order of appearance. Variances that can recur come and go, so which is
    first is chance: they go in order of size."""
    return jnp.stack(
        [
            canonical_labels(
                path,
                data.observed,
                chain.states,
                errors**2 if chain.exchangeable and group not in layout.blocks else None,
            )
            for group, path in enumerate(paths)
        ]
    )


def relabelled(layout: Layout, state: ARMAState, labels: Labels, data: Data) -> ARMAState:
    values, logs = state.coefficients.values, state.precisions.logs
    for owner in set(layout.blocks) - {NO_CHAIN}:
        owned = np.array(layout.term_owners)[None] == owner
        values = jnp.where(owned, moved_to(labels[owner], values), values)
    if layout.variance_owner != NO_CHAIN:
        logs = moved_to(labels[layout.variance_owner], logs)
    move = jax.vmap(moved_to)
    paths = jax.vmap(lambda own, path: own[unsigned(path)])(labels, state.paths)
    return state._replace(
        paths=jnp.where(data.observed[None], paths, 0).astype(jnp.int8),
        laws=state.laws._replace(
            log_initial=move(labels, state.laws.log_initial),
            log_transition=move(labels, move(labels, state.laws.log_transition).mT).mT,
        ),
        coefficients=state.coefficients._replace(values=values),
        precisions=state.precisions._replace(logs=logs),
    )
