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
]
