"""What a known event did to a series."""
