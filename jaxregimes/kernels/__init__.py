"""Pure JAX moves on arrays, one algorithm a file. None of them knows a model."""
