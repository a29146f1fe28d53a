"""Stochastic volatility and the infinite HMM, whose variances follow latent paths."""
