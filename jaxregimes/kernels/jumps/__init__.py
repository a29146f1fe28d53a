"""Moves that change the number of regimes or breaks."""
