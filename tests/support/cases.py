"""Monthly series that the default model does not suit."""

import numpy as np
import pandas as pd

DATES = np.arange(200)
LATE = DATES >= 120
PATTERN = np.array([3.0, 1, -2, -4, -3, 0, 2, 5, 3, -1, -3, -1])


def monthly(values):
    return pd.Series(values, pd.date_range("2005", periods=len(values), freq="MS"), float, "y")


def noise(seed):
    return np.random.default_rng(seed).normal(size=len(DATES))


def seasonal(seed=0):
    return monthly(10 + PATTERN[DATES % 12] + 1.5 * LATE + 0.5 * noise(seed))


def counts(seed=0):
    return monthly(np.random.default_rng(seed).poisson(np.where(LATE, 0.3, 4)))


def spiked(seed=0, size=30):
    return monthly(noise(seed) + size * (DATES == 196))


def trending(seed=0):
    return monthly(5 + 0.2 * DATES + 0.3 * LATE * (DATES - 120) + noise(seed))
