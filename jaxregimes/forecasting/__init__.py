"""Predictive distributions, scenarios and scores."""

from jaxregimes.forecasting import scores

__all__ = ["scores"]
