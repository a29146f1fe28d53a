"""The built-in models by name, for the command line, studies and saved fits."""

import dataclasses
from typing import Any

from jaxregimes.errors import InputError, check_choice
from jaxregimes.models.arma.finite import ARMA, ChangePointARMA, MarkovSwitchingARMA
from jaxregimes.models.arma.infinite import InfiniteARMA
from jaxregimes.models.arma.prior import ARMAPrior
from jaxregimes.models.arma.random_walk import RandomWalk, RandomWalkPrior
from jaxregimes.models.counts.options import SwitchingCounts
from jaxregimes.models.counts.prior import CountPrior
from jaxregimes.models.hmm.model import ReversibleJumpHMM
from jaxregimes.models.hmm.state import HMMPrior
from jaxregimes.models.parts.priors import StickyPrior, TransitionPrior
from jaxregimes.models.segments.model import Segments
from jaxregimes.models.sparse.options import SparseChangePointARMA
from jaxregimes.models.sparse.prior import SparsePrior
from jaxregimes.models.vector.factor.options import SwitchingFactor
from jaxregimes.models.vector.factor.state import FactorPrior
from jaxregimes.models.vector.var.options import SwitchingVAR
from jaxregimes.models.vector.var.prior import VARPrior
from jaxregimes.models.volatility.garch.options import GARCH
from jaxregimes.models.volatility.garch.single import GARCHPrior
from jaxregimes.models.volatility.latent.options import InfiniteHMM, StochasticVolatility
from jaxregimes.models.volatility.latent.prior import VolatilityPrior
from jaxregimes.models.volatility.multifractal import Multifractal, MultifractalPrior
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
        Segments,
        SwitchingCounts,
        SwitchingVAR,
        SwitchingFactor,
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
        CountPrior,
        VARPrior,
        FactorPrior,
    )
}


def build_model(name: object, options: dict[str, Any]) -> Model:
    """A prior may be a table that names its class: {"class": "ARMAPrior", "spread": 5}."""
    name = check_choice("The model", name, MODELS)
    return _build(name, MODELS[name], options)


def _build(name: str, kind: type, options: dict[str, Any]) -> Any:
    fields = {field.name: field for field in dataclasses.fields(kind)}
    priors = [known for known in SAVED_CLASSES if known.endswith("Prior")]
    chosen = {}
    for key, value in options.items():
        key = check_choice(f"An option of {name}", key, fields)
        if isinstance(value, dict) and key != "switching":
            inner = check_choice(f"The class of {key}", value.get("class"), priors)
            rest = {field: number for field, number in value.items() if field != "class"}
            value = _build(inner, SAVED_CLASSES[inner], rest)
        chosen[key] = value
    for key in fields.keys() - chosen.keys():
        if fields[key].default is dataclasses.MISSING:
            raise InputError(f"{name} needs a value for {key}.")
    return kind(**chosen)
