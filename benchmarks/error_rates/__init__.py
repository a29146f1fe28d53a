"""Checks that take hundreds of fits or thousands of dates."""
