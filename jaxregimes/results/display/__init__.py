"""Findings as figures and a page."""
