"""Findings as figures, tables and pages."""
