"""`simulate`: a model's program run forwards."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpyro import handlers

from jaxregimes.data.exog import as_exog, rows_for
from jaxregimes.data.series import MAX_OBSERVATIONS
from jaxregimes.errors import InputError, SamplingError, check_choice, check_integer
from jaxregimes.protocol import Model
from jaxregimes.runtime.compiled import TRACING, as_key, make_seeds
from jaxregimes.runtime.process import warn_if_sums_may_be_wrong
from jaxregimes.workflows.preparation import check_model


class Simulation(NamedTuple):
    """A simulated series, and the value of every site of the program that made it."""

    y: pd.Series
    truth: dict[str, np.ndarray]


def simulate(
    model: Model | Callable[..., Any], n: int, seed: int = 0, exog: Any = None, **fixed: Any
) -> Simulation:
    """Run the model's NumPyro program forwards for `n` observations.

    Keywords fix sites by name, and the rest are drawn from the prior. Parameters such as
    `intercept`, `ar1` and `variance` take one number, or one for each date. Your own program is
    called as `program(n=n)`, and must call its observation "y".

    Examples:
        >>> y, truth = rg.simulate(rg.ARMA(0, 0), 200, intercept=5, variance=0.01)
        >>> len(y), round(float(y.mean()), 1)
        (200, 5.0)
    """
    check_model(model)
    warn_if_sums_may_be_wrong()
    n, seed = check_integer("n", n, 1, MAX_OBSERVATIONS), check_integer("seed", seed, 0)
    used, given = set(), {}
    if exog is not None:
        frame = as_exog(exog, np.zeros(n), getattr(model, "exog_names", ()))
        if isinstance(model, Model):
            model = model.with_exog(tuple(frame))
            if not model.exog_names:
                raise InputError(f"{type(model).__name__} takes no regressors, so leave exog out.")
            frame = rows_for(frame, frame.index, frame.index, model.exog_names)[
                list(model.exog_names)
            ]
        given["exog"] = frame.to_numpy()

    def substitute(site: dict[str, Any]) -> Any:
        name = site["name"]
        if name not in fixed or site["type"] == "plate":
            return None
        used.add(name)
        shape = site["fn"].shape() if site["type"] == "sample" else np.shape(site["value"])
        try:
            value = np.asarray(fixed[name])
            whole = site["type"] == "sample" and site["fn"].support.is_discrete
            return jax.numpy.asarray(np.broadcast_to(value, shape).astype(int if whole else float))
        except (TypeError, ValueError):
            raise InputError(f"{name} must be one number or an array of shape {shape}.") from None

    with TRACING, jax.enable_x64(True):
        seeded = handlers.seed(
            getattr(model, "program", model), as_key(make_seeds(seed, count=1)[0])
        )
        trace = handlers.trace(handlers.substitute(seeded, substitute_fn=substitute)).get_trace(
            n=n, **given
        )
    truth = {k: np.asarray(site["value"]) for k, site in trace.items() if site["type"] != "plate"}
    for name in fixed.keys() - used:
        check_choice("A fixed site", name, truth)
    y = truth.pop(check_choice("The observation's name", "y", truth))
    if not np.isfinite(y).all():
        raise SamplingError(
            "The simulated series is not finite. Fix a positive variance and stationary "
            "coefficients, or use a tighter prior."
        )
    return Simulation(
        pd.Series(y, name="y")
        if y.ndim == 1
        else pd.DataFrame(y, columns=getattr(model, "columns", None)),
        truth,
    )
