"""Predictive distributions, scores and backtests."""

from jaxregimes.forecasting import scores

__all__ = ["scores"]
