import jaxregimes  # noqa: F401 (first, so that its XLA flag is set before a peer starts JAX)
