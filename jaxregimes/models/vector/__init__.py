"""Models of several series that share their regimes."""
