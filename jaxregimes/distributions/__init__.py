"""NumPyro distributions and the pieces that programs are built from."""

from jaxregimes.distributions.shrinkage import NormalGamma, SpikeAndSlab, ThreeNormals, TwoUniforms

__all__ = ["NormalGamma", "SpikeAndSlab", "ThreeNormals", "TwoUniforms"]
