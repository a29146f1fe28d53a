"""Searches for the modes of a regime model's posterior."""
