"""Every public model and call has an example in its docstring, which gives what it shows."""

import doctest
import inspect
import io

import jax
import numpy as np
import numpyro
import pytest

import jaxregimes as rg
from jaxregimes.models.catalogue import MODELS

# The reference's first page tells readers of these.
IMPORTS = {"io": io, "jax": jax, "np": np, "numpyro": numpyro, "dist": numpyro.distributions}
CALLS = {
    "": rg.__all__,
    "blocks.": rg.blocks.__all__,
    "datasets.": rg.datasets.__all__,
    "pieces.": rg.pieces.__all__,
    "scores.": rg.scores.__all__,
}
PUBLIC = {
    home + name: getattr(getattr(rg, home[:-1]) if home else rg, name)
    for home, names in CALLS.items()
    for name in names
}
MUST_COMPILE = {kind.__name__ for kind in MODELS.values() if kind is not rg.Segments} | {
    "JointForecast",
    "RegimeKernel",
    "blocks.path",
    "penalty_sensitivity",
    "pieces.observe",
    "pieces.observe_arma",
    "sampler",
    "simulate",
    "tempered",
}
WITH_EXAMPLES = [name for name, thing in PUBLIC.items() if "Examples:" in (thing.__doc__ or "")]


def test_every_model_prior_and_call_has_an_example():
    needed = {
        name
        for name, thing in PUBLIC.items()
        if inspect.isfunction(thing) or thing in MODELS.values() or name.endswith("Prior")
    }
    assert len(needed) > 60
    assert needed - set(WITH_EXAMPLES) == set()


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[pytest.mark.examples] if n in MUST_COMPILE else [])
        for n in WITH_EXAMPLES
    ],
)
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = inspect.getdoc(PUBLIC[name]), {"rg": rg, **IMPORTS}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
