"""Moves for models of several series."""
