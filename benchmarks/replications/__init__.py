"""Runs of the papers' long series and designs."""
