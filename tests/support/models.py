import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg

REAL_VALUED = [
    rg.InfiniteARMA(),
    rg.ARMA(),
    rg.RandomWalk(),
    rg.MarkovSwitchingARMA(),
    rg.ChangePointARMA(),
    rg.SparseChangePointARMA(),
    rg.ReversibleJumpHMM(),
    rg.StochasticVolatility("t"),
    rg.StochasticVolatility("ihmm"),
    rg.InfiniteHMM(),
    rg.GARCH("t"),
    rg.Multifractal(2),
    rg.Segments(),
]
EVERY_MODEL = [
    *REAL_VALUED,
    rg.SwitchingCounts(),
    rg.SwitchingVAR(columns=("a", "b")),
    rg.SwitchingFactor(columns=("a", "b")),
]


def series_for(model, y):
    """Real values as the kind of data that a model takes. Each date's depend on that date alone."""
    if model.several:
        return pd.DataFrame({"a": y, "b": y / 2 + np.random.default_rng(9).normal(size=len(y))})
    return np.round(3 * np.abs(y)) if isinstance(model, rg.SwitchingCounts) else y


def quick_ones(*names):
    """The models of one real series, with all but these left to `make extended`."""
    return [
        m if m.name in names else pytest.param(m, marks=pytest.mark.extended) for m in REAL_VALUED
    ]
