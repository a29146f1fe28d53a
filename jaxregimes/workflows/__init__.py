"""Whole jobs, which wire data, models, engines and results together."""
