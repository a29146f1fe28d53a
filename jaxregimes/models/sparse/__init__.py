"""The sparse change-point ARMA."""
