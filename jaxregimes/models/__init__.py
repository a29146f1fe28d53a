"""One family a file: its NumPyro program, its sweep built from kernels, and its predictive."""
