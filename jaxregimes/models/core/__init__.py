"""A regime model is chains, an emission and blocks. All that follows from those is written here."""
