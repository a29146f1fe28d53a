import os
import warnings
from pathlib import Path

os.environ.setdefault("JAXREGIMES_CACHE", str(Path(__file__).parent.parent / ".jax_cache"))
os.environ["MPLBACKEND"] = "agg"

import pytest

import jaxregimes as rg  # before JAX's backend starts, so that its XLA flag applies


@pytest.fixture
def x64():
    """For tests that call kernels directly. Others must work without it, as users' code does."""
    import jax

    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(scope="session")
def gdp():
    return rg.datasets.load("us_gdp_growth")


@pytest.fixture(scope="session")
def gdp_fit(gdp):
    with warnings.catch_warnings():
        warnings.simplefilter("error", rg.ConvergenceWarning)
        return rg.fit(rg.InfiniteARMA(), gdp)
