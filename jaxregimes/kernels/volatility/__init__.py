"""Moves and filters of the volatility models."""
