"""General Metropolis moves of continuous parameters."""
