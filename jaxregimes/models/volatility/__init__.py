"""Models of returns: latent log variances, infinite mixtures, GARCH and the multifractal."""
