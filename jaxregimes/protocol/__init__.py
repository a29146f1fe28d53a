"""What a model offers, and all that engines, forecasts and results may ask of it.

A *state* is a pytree holding one value of everything unknown, latent paths included. *Hyper* is a
pytree of the prior's numbers. Both are traced, so neither causes recompilation. Arrays over dates
have the data's `capacity`, and their entries from `n` on mean nothing.
"""

from jaxregimes.protocol.filter import RECENT, Belief, Filter
from jaxregimes.protocol.helpers import delegate, log_density, propose_like, side_key, tempered
from jaxregimes.protocol.inputs import (
    pad_series,
    padded_length,
    prior_for,
    program_inputs,
    with_times,
)
from jaxregimes.protocol.model import Model
from jaxregimes.protocol.sampled import Sampled
from jaxregimes.protocol.solver import OneStep, Solution, Solver
from jaxregimes.protocol.types import (
    CONSTANT,
    Cells,
    Count,
    Data,
    Description,
    Future,
    Gaps,
    Group,
    Hyper,
    Prediction,
    Rates,
    Scalar,
    Schedule,
    State,
    Table,
    Values,
)

__all__ = [
    "CONSTANT",
    "RECENT",
    "Belief",
    "Cells",
    "Count",
    "Data",
    "Description",
    "Filter",
    "Future",
    "Gaps",
    "Group",
    "Hyper",
    "Model",
    "OneStep",
    "Prediction",
    "Rates",
    "Sampled",
    "Scalar",
    "Schedule",
    "Solution",
    "Solver",
    "State",
    "Table",
    "Values",
    "delegate",
    "log_density",
    "pad_series",
    "padded_length",
    "prior_for",
    "program_inputs",
    "propose_like",
    "side_key",
    "tempered",
    "with_times",
]
