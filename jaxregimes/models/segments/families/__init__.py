"""The kinds of segment: regressions, Poisson counts and binomial counts."""
