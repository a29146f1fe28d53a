"""A posterior's draws in the terms that results are reported in."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxregimes.errors import SamplingError
from jaxregimes.inference.posterior import Posterior, describe_draws
from jaxregimes.protocol import Data, Sampled
from jaxregimes.results.summaries.draws import GroupDraws, whole_series


class Described(NamedTuple):
    groups: dict[str, GroupDraws]
    paths: dict[str, Float[np.ndarray, "draws dates"]]
    scalars: dict[str, Float[np.ndarray, "chain draw"]]  # label-free, and what diagnostics judge


def describe(model: Sampled, posterior: Posterior, data: Data) -> Described:
    stacked, extent = describe_draws(model, posterior, data), (int(data.n), model.lags)
    times = None if data.times is None else data.times[: extent[0]]
    groups = {
        name: GroupDraws.collect(group, *extent, times) for name, group in stacked.groups.items()
    }
    scalars: dict[str, Any] = {}
    for name, group in groups.items():
        scalars |= group.scalars(name)
    scalars |= stacked.scalars
    if broken := [name for name, draws in scalars.items() if not np.isfinite(draws).all()]:
        raise SamplingError(
            f"Some draws of {broken[0]} are not finite. The prior may not suit the data's "
            'scale: try prior="auto", or a transform that makes the series stationary.'
        )
    return Described(
        groups,
        {name: whole_series(values, *extent) for name, values in stacked.paths.items()},
        {name: draws.reshape(posterior.shape) for name, draws in scalars.items()},
    )
