"""Updates of a chain's law, given its path."""
