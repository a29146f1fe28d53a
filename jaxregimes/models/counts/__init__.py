"""Counts whose rate switches between regimes."""
