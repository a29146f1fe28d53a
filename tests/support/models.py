import pytest

import jaxregimes as rg

EVERY_MODEL = [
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


def quick_ones(*names):
    """Every model, with all but these left to `make verify`."""
    return [
        m if m.name in names else pytest.param(m, marks=pytest.mark.verify) for m in EVERY_MODEL
    ]
