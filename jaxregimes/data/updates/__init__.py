"""How new observations join those that a fit has."""
