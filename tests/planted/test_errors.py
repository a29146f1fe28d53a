"""The list keeps up with the source. `make planted` runs it."""

import ast

import pytest

from tests.planted import ERRORS, ROOT

# These hold no formula of a sampler, and an error in one would fail most tests.
PLUMBING = {"__init__", "backends", "loops", "small", "stages"}


@pytest.mark.parametrize("error", ERRORS, ids=lambda error: error.module)
def test_an_error_changes_one_place_and_names_a_test(error):
    source = error.source(ROOT).read_text(encoding="utf-8")
    assert source.count(error.right) == 1
    assert ast.dump(ast.parse(source.replace(error.right, error.wrong))) != ast.dump(
        ast.parse(source)
    )
    path, _, name = error.test.partition("::")
    assert f"def {name.partition('[')[0]}" in (ROOT / "tests" / path).read_text(encoding="utf-8")


def test_every_kernel_has_an_error():
    kernels = {p for p in (ROOT / "jaxregimes/kernels").rglob("*.py") if p.stem not in PLUMBING}
    assert kernels - {error.source(ROOT) for error in ERRORS} == set()
