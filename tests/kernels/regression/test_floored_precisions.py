import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxregimes.distributions.hierarchies import PrecisionHyper
from jaxregimes.kernels.regression import floored_precisions, precisions
from jaxregimes.kernels.regression.floored_precisions import ScaledErrors
from tests.support.geweke import Z_LIMIT

HYPER = PrecisionHyper(
    shape_minimum=1.0, shape_mean=1.0, rate_minimum=0.2, rate_shape=3.0, rate_scale=0.5
)
PATH, FLOORS = np.arange(12) % 2, np.linspace(0.2, 2, 12)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("always_accepted", [False, True])
def test_gewekes_test_passes_only_with_the_correction(always_accepted, monkeypatch):
    if always_accepted:
        monkeypatch.setattr(floored_precisions, "open_uniform", lambda _, shape: jnp.zeros(shape))

    def step(now, keys):
        squares = (jnp.exp(-now.logs)[PATH] + FLOORS) * jax.random.normal(keys[0], (12,)) ** 2
        errors = ScaledErrors(squares, FLOORS, jnp.ones(12), jnp.asarray(PATH), 12)
        occupied = jnp.arange(3) < 2
        return floored_precisions.update_precisions(keys[1], now, occupied, errors, HYPER), None

    def change(key):
        start = precisions.draw_prior(jax.random.fold_in(key, 99), HYPER, 3)
        end = jax.lax.scan(step, start, jax.random.split(key, (10, 2)))[0]
        before, after = (jnp.append(x.logs, jnp.log(jnp.stack(x[:2]))) for x in (start, end))
        return jnp.append(after - before, after**2 - before**2)

    keys = jax.random.split(jax.random.key(0), 20_000)
    changes = np.asarray(jax.jit(lambda keys: jax.lax.map(change, keys))(keys))
    z = changes.mean(0) / changes.std(0) * len(keys) ** 0.5
    assert (np.abs(z).max() > Z_LIMIT) == always_accepted, z
