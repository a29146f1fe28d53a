"""Moves of an infinite ARMA between stories, for runs whose chains disagree."""
