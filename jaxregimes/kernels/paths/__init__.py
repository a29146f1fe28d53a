"""Draws of a regime path, given its law and the parameters."""
