"""ARMA models whose regimes share a hierarchical prior, and the random walk."""
