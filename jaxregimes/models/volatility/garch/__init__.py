"""GARCH, with one regime or several."""
