"""NumPyro distributions and the pieces that programs are built from."""
