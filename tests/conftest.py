import gc
import os
import warnings
from importlib.metadata import version
from pathlib import Path

os.environ.setdefault("JAXREGIMES_CACHE", str(Path(__file__).parent.parent / ".jax_cache"))
os.environ["MPLBACKEND"] = "agg"
# What tests compile themselves gets the package's own settings, which take a third less time.
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false"
    )

import pytest

import jaxregimes as rg  # before JAX's backend starts, so that its XLA flag applies
from tests.support.families import FAMILIES, families

gc.set_threshold(200_000)  # tracing makes millions of lasting objects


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


@pytest.fixture(autouse=True, scope="module")
def freed_after_each_file(request):
    """The long runs compile more programs than a process can hold."""
    yield
    if request.config.option.markexpr.startswith(("verify", "extended", "examples")):
        import jax

        from jaxregimes.runtime import compiled, process

        compiled.forget()
        jax.clear_caches()
        gc.collect()
        process.release_memory()


def pytest_addoption(parser):
    parser.addoption("--family", help="keep to the tests of one folder of jaxregimes/models")


def pytest_collection_modifyitems(config, items):
    if family := config.getoption("family"):
        if family not in FAMILIES:
            raise pytest.UsageError(f"Choose a family from {', '.join(sorted(FAMILIES))}.")
        items[:] = [item for item in items if family in families(item)]
