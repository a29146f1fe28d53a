"""The hidden Markov model of unknown size."""
