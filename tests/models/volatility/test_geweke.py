import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxregimes as rg
from jaxregimes.kernels.volatility import state_pair
from tests.support.geweke import failures, geweke_z

# Lively and light-tailed, so that the test has power.
PRIOR = rg.VolatilityPrior(
    0, 1.5, "wide", 0.5, 1.0, 3, 2, 0.7, 4, 1.5, 5, 0.3, 0.8, 5, 1.5, 1, 0.3, 3, 0.5, 3, 0.3, 3, 0.7
)
TIGHT = dataclasses.replace(PRIOR, dynamics="tight", level_scale=0.1, degrees_mean=None)
LABELLED = ("state_weights", "state_sticks", "state_transition", "coefficients", "precisions")


def statistics(sites):
    # The tight prior's level is an intercept over 1 - persistence, which overflows in about one
    # draw in 20,000. The sweep must not make that any commoner.
    values = {"overflow": ~jnp.isfinite(sites["y"]).all()}
    sites = sites | {"y": (y := jnp.nan_to_num(sites["y"]))}
    for name, site in sites.items():
        if name == "state_path":
            values["switches"] = (site[1:] != site[:-1]).mean()
            values["returns"] = site[0] == site[-1]
            values["weight"] = sites["state_weights"][site[-1]]
            if "state_transition" in sites:
                values["move"] = sites["state_transition"][site[0], site[1]]
                values["sparsity"] = (
                    sites["state_weights"] @ (sites["state_transition"] ** 2).sum(1)
                    - (sites["state_weights"] ** 2).sum()
                )
        elif name not in LABELLED:
            squashed = jnp.arctan(site).ravel()
            values |= {name: squashed[0], f"{name} size": (squashed**2).mean()}
    sizes = jnp.arctan(y) ** 2
    values["clustering"] = (sizes[1:] * sizes[:-1]).mean()
    if "variance" in sites:
        values["fit"] = (
            jnp.arctan((y - sites["intercept"]) / sites["variance"] ** 0.5) ** 2
        ).mean()
    else:  # each parameter against the series, or a sampler that ignored the data would pass
        for name in sites.keys() - {"y"}:
            first = jnp.arctan(sites[name]).ravel()[0]
            values |= {
                f"{name} by size": first * sizes.mean(),
                f"{name} by y": first * jnp.arctan(y[0]),
            }
    return values | {"fit": jnp.nan_to_num(values.get("fit", 0.0))}


def test_student_t_volatility_and_a_planted_mistake():
    model = rg.StochasticVolatility("t", prior=PRIOR)
    assert not failures(geweke_z(model, statistics, steps=30))
    hyper = model.hyperparameters()
    planted = hyper._replace(units=hyper.units._replace(rounding=np.float64(0.002)))
    assert failures(geweke_z(model, statistics, steps=30, sweep_hyper=planted))


@pytest.mark.verify
@pytest.mark.parametrize(
    "model",
    [
        rg.StochasticVolatility("normal", 1, prior=TIGHT),
        rg.StochasticVolatility("ihmm", 1, max_regimes=3, prior=TIGHT),
        rg.StochasticVolatility("dpm", 0, "beam", 12, prior=PRIOR),
        rg.StochasticVolatility("dpm", 0, max_regimes=3, prior=PRIOR),
        rg.InfiniteHMM(0, "beam", 12, prior=PRIOR),
        rg.InfiniteHMM(0, max_regimes=4, prior=PRIOR),
        rg.GARCH("normal", p=1, prior=rg.GARCHPrior(0, 1.5, 0.5)),
        rg.GARCH("t", True, True, prior=rg.GARCHPrior(0, 1.5, degrees_mean=None)),
        rg.Multifractal(2, prior=rg.MultifractalPrior(0, 1.5, renewal_a=2)),
    ],
    ids=[
        "sv",
        "sv-ihmm",
        "sv-dpm-beam",
        "sv-dpm",
        "ihmm-beam",
        "ihmm",
        "garch",
        "tv-gjr-t",
        "multifractal",
    ],
)
def test_every_volatility_sampler(model):
    assert not failures(geweke_z(model, statistics, steps=30))


@pytest.mark.verify
def test_a_wrong_prior_in_the_move_of_a_pair_is_caught(monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class Planted(rg.InfiniteHMM):
        """A class of its own, so that its sweep is compiled afresh."""

    right = state_pair.row_concentrations
    monkeypatch.setattr(state_pair, "row_concentrations", lambda law: 1.5 * right(law))
    assert "sparsity" in failures(geweke_z(Planted(0, max_regimes=4, prior=PRIOR), statistics))
