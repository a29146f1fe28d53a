import jax
import numpy as np
import pytest

from jaxregimes.kernels.numerics.linalg import cholesky, solve_lower, solve_upper


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("size", [1, 3, 4])
def test_written_out_and_looped_forms_match_numpy(size):
    rng = np.random.default_rng(size)
    table, vector = rng.normal(size=(9, size)), rng.normal(size=size)
    root = jax.jit(cholesky)(table.T @ table)
    np.testing.assert_allclose(root, np.linalg.cholesky(table.T @ table), atol=1e-12)
    np.testing.assert_allclose(jax.jit(solve_lower)(root, vector), np.linalg.solve(root, vector))
    np.testing.assert_allclose(jax.jit(solve_upper)(root, vector), np.linalg.solve(root.T, vector))
