"""Stochastic volatility with leverage."""
