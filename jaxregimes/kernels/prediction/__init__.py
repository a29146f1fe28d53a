"""The law of each date given the dates before it, with the states summed out."""
