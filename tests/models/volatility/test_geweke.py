import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxregimes as rg
from jaxregimes.kernels.volatility import state_birth, state_group
from jaxregimes.models.volatility.latent import mixture, trades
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


def rounded(model, variance=0.2):
    """The prior's numbers for coarsely rounded data, so that the floor matters."""
    hyper = model.hyperparameters()
    return hyper._replace(units=hyper.units._replace(rounding=np.float64(variance)))


def test_a_sampler_and_a_planted_mistake():
    model = rg.StochasticVolatility("t", prior=PRIOR)
    options = {"steps": 15, "hyper": rounded(model)}
    assert not failures(geweke_z(model, statistics, **options))
    assert failures(geweke_z(model, statistics, **options, sweep_hyper=rounded(model, 0.1)))


@pytest.mark.verify
@pytest.mark.parametrize(
    "model",
    [
        rg.StochasticVolatility("normal", 1, prior=TIGHT),
        rg.StochasticVolatility("ihmm", 1, max_regimes=3, prior=TIGHT),
        pytest.param(
            rg.StochasticVolatility("ihmm", max_regimes=3, prior=PRIOR), marks=pytest.mark.extended
        ),
        rg.StochasticVolatility("dpm", 0, "beam", 12, prior=PRIOR),
        pytest.param(
            rg.StochasticVolatility("dpm", 0, max_regimes=3, prior=PRIOR),
            marks=pytest.mark.extended,
        ),
        rg.InfiniteHMM(0, "beam", 12, prior=PRIOR),
        rg.InfiniteHMM(0, max_regimes=4, prior=PRIOR),
        rg.GARCH("normal", p=1, prior=rg.GARCHPrior(0, 1.5, 0.5)),
        rg.GARCH("t", True, True, prior=rg.GARCHPrior(0, 1.5, degrees_mean=None)),
        rg.Multifractal(2, prior=rg.MultifractalPrior(0, 1.5, renewal_a=2)),
    ],
    ids=[
        "sv",
        "sv-ihmm",
        "sv-ihmm-wide",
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
    # With no mixture a sweep is cheap, and the tight prior's level has very heavy tails.
    chains = 16_000 if getattr(model, "innovations", None) == "normal" else 4000
    assert not failures(geweke_z(model, statistics, chains=chains, steps=30, hyper=rounded(model)))


def only(move):
    return {name: float(name == move) for name in mixture._SHARES}


@pytest.mark.verify
def test_births_and_deaths_in_every_sweep(monkeypatch):
    """With a sparse prior, so that states come and go, and several stretches."""
    monkeypatch.setattr(mixture, "_SHARES", only("births"))
    monkeypatch.setattr(state_birth, "_LEAST_SPACING", 4)

    @dataclasses.dataclass(frozen=True)
    class Births(rg.InfiniteHMM):
        pass

    def with_states(sites):
        used = (sites["state_path"][:, None] == jnp.arange(5)[None]).any(axis=0)
        return statistics(sites) | {"used": used.sum(), "top": sites["state_weights"].max()}

    model = Births(0, max_regimes=5, prior=PRIOR)
    assert not failures(geweke_z(model, with_states, n=12, steps=20, hyper=rounded(model)))


@pytest.mark.verify
def test_the_move_of_a_pair_in_every_sweep(monkeypatch):
    monkeypatch.setattr(mixture, "_SHARES", only("pair"))

    @dataclasses.dataclass(frozen=True)
    class Pairs(rg.InfiniteHMM):
        """A class of its own, so that its sweep is compiled afresh."""

    model = Pairs(0, max_regimes=4, prior=PRIOR)
    assert not failures(geweke_z(model, statistics, steps=40, hyper=rounded(model, 0.0)))


@pytest.mark.verify
@pytest.mark.parametrize("lifted", [False, True], ids=["alone", "lifted"])
def test_the_move_of_a_group_in_every_sweep(monkeypatch, lifted):
    """With states outside the group, and several stretches."""
    monkeypatch.setattr(mixture, "_SHARES", only("group"))
    monkeypatch.setattr(state_group, "_GROUP", 2)
    monkeypatch.setattr(state_group, "_LEAST_SPACING", 4)

    @dataclasses.dataclass(frozen=True)
    class Groups(rg.StochasticVolatility if lifted else rg.InfiniteHMM):
        pass

    model = Groups(*["ihmm"] * lifted, p=1, max_regimes=4, prior=PRIOR)
    assert not failures(geweke_z(model, statistics, n=12, steps=40, hyper=rounded(model)))


@pytest.mark.verify
def test_the_groups_force_is_the_slope_of_its_height(monkeypatch):
    """A wrong force leaves the move exact, and only slows it. Short steps then lose energy."""
    monkeypatch.setattr(mixture, "_SHARES", only("group"))
    monkeypatch.setattr(state_group, "_GROUP", 2)
    monkeypatch.setattr(state_group, "_STEPS_PER_ROOT", 100)
    monkeypatch.setattr(state_group, "_STEP_RANGE", (0.02, 0.03))

    @dataclasses.dataclass(frozen=True)
    class ShortSteps(rg.StochasticVolatility):
        pass

    y = rg.datasets.load("oil_returns")[-200:]
    with pytest.warns(rg.ConvergenceWarning):
        fit = rg.fit(ShortSteps("ihmm", 1), y, chains=1, warmup=0, draws=40, thin=1)
    assert fit._posterior.statistics["group_acceptance"].mean() > 0.995


@pytest.mark.verify
def test_the_trade_with_one_state_alone():
    @dataclasses.dataclass(frozen=True)
    class Alone(rg.StochasticVolatility):
        def sweep(self, key, state, data, hyper, step_sizes):
            data, terms = hyper.units.standardise(data), state.components.coefficients.values
            squares = (data.y - terms[state.path, 0]) ** 2
            return trades.trade_state(key, state, squares, data, hyper), {}

    model = Alone("ihmm", max_regimes=3, prior=PRIOR)
    assert not failures(geweke_z(model, statistics, steps=60, hyper=rounded(model)))
