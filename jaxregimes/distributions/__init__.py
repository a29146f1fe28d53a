"""NumPyro distributions. The public ones are the shrinkage priors of the sparse model."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxregimes.distributions.shrinkage import (
        NormalGamma,
        SpikeAndSlab,
        ThreeNormals,
        TwoUniforms,
    )

__all__ = ["NormalGamma", "SpikeAndSlab", "ThreeNormals", "TwoUniforms"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Loaded on first use, since a warm fit does not import NumPyro."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.shrinkage"), name)


def __dir__() -> list[str]:
    return __all__
