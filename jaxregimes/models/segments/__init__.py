"""Independent segments, whose breaks, evidence and draws are exact."""
