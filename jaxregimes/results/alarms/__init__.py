"""Alarms on new values, at a chosen rate of false ones."""
