"""Exact change points: independent conjugate segments, summed over by one recursion."""
