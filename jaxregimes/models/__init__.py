"""One family a folder, built from the chains and emissions of `core` and the pieces of `parts`."""
