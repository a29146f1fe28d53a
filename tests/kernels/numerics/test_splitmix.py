import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxregimes.kernels.numerics.splitmix import outputs, quick_key

pytestmark = pytest.mark.usefixtures("x64")


def test_it_is_the_published_generator():
    found = outputs(jnp.uint64(1234567), jnp.arange(3, dtype=jnp.uint64))
    assert found.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_the_keys_that_a_sweep_derives_give_independent_uniforms():
    def relatives(number):
        key = quick_key(jax.random.fold_in(jax.random.key(0), number))
        folded = [jax.random.fold_in(key, n) for n in (0, 1, 2**30)]
        keys = [key, *jax.random.split(key, 3), *folded, jax.random.split(folded[0])[0]]
        return jnp.concatenate([jax.random.uniform(own, (4,)) for own in keys])

    draws = np.asarray(jax.jit(jax.vmap(relatives))(np.arange(100_000)))
    assert len(np.unique(draws)) == draws.size
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-3
    correlations = np.corrcoef(draws.T)[np.triu_indices(draws.shape[1], 1)]
    assert np.abs(correlations).max() < 4.5 / np.sqrt(len(draws))
