"""Short fits through the calls that users make, as draws to compare between devices."""

import jax
import numpy as np

import jaxregimes as rg
from benchmarks.accelerator.comparison import EVIDENCE
from jaxregimes.runtime import placement

MODELS = {
    "random-walk": rg.RandomWalk(),
    "infinite-arma": rg.InfiniteARMA(),
    "sparse-cp-arma": rg.SparseChangePointARMA(),
    "sv": rg.StochasticVolatility("t"),
    "ms-arma": rg.MarkovSwitchingARMA(),
    "rj-hmm": rg.ReversibleJumpHMM(),
    "garch": rg.GARCH("t"),
    "sv-ihmm": rg.StochasticVolatility("ihmm"),
    "counts": rg.SwitchingCounts(),
    "ms-var": rg.SwitchingVAR(),
}


def series_for(family):
    """Ninety dates with a change in them."""
    if family == "counts":
        return np.random.default_rng(0).poisson(np.repeat([3, 9], [50, 40]))
    if family in ("sv", "sv-ihmm", "garch"):
        return rg.datasets.load("oil_returns")[680:770]
    if family == "ms-var":
        return rg.datasets.load("us_indicators").iloc[55:145, :2]
    return rg.datasets.load("us_gdp_growth")[55:145]


def draws(family, task, dtype, platform, small):
    """Each quantity's draws, with a row for each chain or group of particles. A device gains from
    many lanes and pays for each sweep, so there are many short chains."""
    model, y, device = MODELS[family], series_for(family), jax.devices(platform)[:1]
    on_device = placement.resolve(device, dtype).vmapped
    where = {"device": device, "dtype": dtype, "seed": int(on_device)}
    chains = {"chains": 48 if small else 256, "warmup": 10, "draws": 10, "thin": 2 if small else 4}
    # In smaller groups the evidence is too noisy to be held to one log point.
    count, size = 8 if small else 32, 256 if family == "sparse-cp-arma" else 64
    groups = {"chains": count, "particles": count * size}
    if task == "batch":
        fits = rg.fit_many(model, {"long": y, "short": y[20:]}, horizon=0, **chains, **where)
        found = {
            f"{n} of {name}": x for name in ("long", "short") for n, x in _of(fits[name]).items()
        }
    elif task == "update-and-forecast":
        fit = rg.fit(model, y[:-6], **groups, **where).update(y[-6:], dtype=dtype)
        found = _of(fit)
        # The first futures come one from each particle, in their order.
        futures = fit.forecast(4).draws.to_numpy()[: count * size].reshape(count, size, 4)
        found |= {"next value": futures[..., 0], "sum of the next four": futures.sum(axis=2)}
    else:
        found = _of(
            rg.fit(model, y, method=task, **(chains if task == "mcmc" else groups), **where)
        )
    return {name: values.tolist() for name, values in found.items()}


def _of(fit):
    evidence = fit._posterior.log_evidence
    return fit._scalars | ({} if evidence is None else {EVIDENCE: evidence})
