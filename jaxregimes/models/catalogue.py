"""The built-in models by name, for the command line and for saved fits."""

from jaxregimes.models.finite_arma import ARMA, ChangePointARMA, MarkovSwitchingARMA
from jaxregimes.models.garch import GARCH, GARCHPrior
from jaxregimes.models.infinite_arma import InfiniteARMA
from jaxregimes.models.multifractal import Multifractal, MultifractalPrior
from jaxregimes.models.priors import ARMAPrior, StickyPrior, TransitionPrior
from jaxregimes.models.random_walk import RandomWalk, RandomWalkPrior
from jaxregimes.models.reversible_jump_hmm import HMMPrior, ReversibleJumpHMM
from jaxregimes.models.sparse_arma import SparseChangePointARMA
from jaxregimes.models.sparse_prior import SparsePrior
from jaxregimes.models.stochastic_volatility import InfiniteHMM, StochasticVolatility
from jaxregimes.models.sv_prior import VolatilityPrior
from jaxregimes.protocol import Model

MODELS: dict[str, type[Model]] = {
    model.name: model
    for model in (
        InfiniteARMA,
        ARMA,
        RandomWalk,
        MarkovSwitchingARMA,
        ChangePointARMA,
        SparseChangePointARMA,
        ReversibleJumpHMM,
        StochasticVolatility,
        InfiniteHMM,
        GARCH,
        Multifractal,
    )
}

# Opening a saved fit builds these classes and no others.
SAVED_CLASSES: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *MODELS.values(),
        ARMAPrior,
        StickyPrior,
        TransitionPrior,
        RandomWalkPrior,
        SparsePrior,
        HMMPrior,
        VolatilityPrior,
        GARCHPrior,
        MultifractalPrior,
    )
}
