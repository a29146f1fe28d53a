"""A trend and a season, around any model that has an `Equation`."""
