import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxregimes as rg
from jaxregimes.kernels.volatility import group_chart, state_group, state_pair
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


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(rg.StochasticVolatility("t", prior=PRIOR), marks=pytest.mark.verify),
        rg.StochasticVolatility("ihmm", max_regimes=3, prior=PRIOR),
    ],
    ids=["sv-t", "sv-ihmm"],
)
def test_a_sampler_and_a_planted_mistake(model):
    options = {"steps": 15, "hyper": rounded(model)}
    assert not failures(geweke_z(model, statistics, **options))
    assert failures(geweke_z(model, statistics, **options, sweep_hyper=rounded(model, 0.1)))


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
    # With no mixture a sweep is cheap, and the tight prior's level has very heavy tails.
    chains = 16_000 if getattr(model, "innovations", None) == "normal" else 4000
    assert not failures(geweke_z(model, statistics, chains=chains, steps=30, hyper=rounded(model)))


def mixture_failures(p, floor, **options):
    @dataclasses.dataclass(frozen=True)
    class Patched(rg.InfiniteHMM):
        """A class of its own, so that its sweep is compiled afresh."""

    model = Patched(p, max_regimes=4, prior=PRIOR)
    return failures(geweke_z(model, statistics, hyper=rounded(model, floor), **options))


@pytest.mark.verify
@pytest.mark.parametrize("planted", [False, True])
def test_the_move_of_a_pair_in_every_sweep(planted, monkeypatch):
    monkeypatch.setattr(mixture, "_GROUP_SHARE", 0.0)
    if planted:
        right = state_pair.row_concentrations
        monkeypatch.setattr(state_pair, "row_concentrations", lambda law: 1.5 * right(law))
    assert bool(found := mixture_failures(0, 0.0, steps=40)) == planted, found


@pytest.mark.verify
@pytest.mark.parametrize("planted", [False, True])
def test_the_move_of_a_group_in_every_sweep(planted, monkeypatch):
    """With states outside the group, and several stretches."""
    monkeypatch.setattr(mixture, "_GROUP_SHARE", 1.0)
    monkeypatch.setattr(state_group, "_GROUP", 2)
    monkeypatch.setattr(state_group, "_LEAST_SPACING", 4)
    right = group_chart.Chart.read

    def without_jacobian(self, position):
        shares, values, rest = right(self, position)
        return shares, values, rest + jnp.log(self._term_roots(values[:, -1:])).sum()

    if planted:
        monkeypatch.setattr(group_chart.Chart, "read", without_jacobian)
    assert bool(found := mixture_failures(1, 0.2, n=12, steps=40)) == planted, found


@pytest.mark.verify
@pytest.mark.parametrize("planted", [False, True])
def test_the_trade_with_one_state_alone(planted, monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class Alone(rg.StochasticVolatility):
        def sweep(self, key, state, data, hyper, step_sizes):
            data, terms = hyper.units.standardise(data), state.components.coefficients.values
            squares = (data.y - terms[state.path, 0]) ** 2
            return trades.trade_state(key, state, squares, data, hyper), {}

    if planted:  # a direction that depends on where the move starts cannot be retraced
        right = trades.trade_state

        def trade(key, state, *given):
            scale = jnp.exp(state.latent.path[0])
            monkeypatch.setattr(trades, "response", lambda *x: scale * response(*x))
            return right(key, state, *given)

        response = trades.response
        monkeypatch.setattr(trades, "trade_state", trade)
    model = Alone("ihmm", max_regimes=3, prior=PRIOR)
    found = failures(geweke_z(model, statistics, steps=60, hyper=rounded(model)))
    assert bool(found) == planted, found
