import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxregimes as rg
from jaxregimes.inference.posterior import state_template
from jaxregimes.inference.sweeps import initial_step_sizes
from jaxregimes.protocol import pad_series
from jaxregimes.runtime import placement
from jaxregimes.runtime.compiled import as_key, forget
from jaxregimes.workflows.preparation import make_plan, prepare
from tests.support.arma import simulate_arma
from tests.support.data import growth
from tests.support.evidence import assert_same_posterior
from tests.support.models import EVERY_MODEL, quick_ones

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
Y = simulate_arma(0, 33, 0, 0.3, 0, np.repeat([1, 4], [20, 13]))


def check_sharding(model):
    """Six chains and groups of 62 particles, so that neither divides among four devices."""
    assert len(jax.devices()) == 4
    one, four = (rg.fit(model, Y, chains=6, draws=300, thin=2, device=d) for d in (None, "cpu"))
    assert four.settings["device"] == "4 cpu"
    assert_same_posterior(one, four)
    one, four = (rg.fit(model, Y, particles=8 * 62, device=d) for d in (None, "cpu"))
    assert_same_posterior(one, four)
    assert abs(one.log_evidence - four.log_evidence) < 4 * np.hypot(
        one.log_evidence_se, four.log_evidence_se
    )
    forget()  # so that the programs, sharded or not, come back from the cache
    assert rg.fit(model, Y, particles=8 * 62, device="cpu").log_evidence == four.log_evidence
    panel = {"a": Y, "b": -Y[5:], "flat": 0 * Y, "c": 3 * Y[:20]}
    one, four = (rg.fit_many(model, panel, draws=300, thin=2, device=d) for d in (None, "cpu"))
    assert list(four.errors) == ["flat"]
    for name in "abc":
        assert_same_posterior(one[name], four[name])
    longer = rg.fit_many(model, panel, draws=24, thin=4, budget=4, device="cpu")
    for name in "abc":
        assert longer[name].settings["lengthened"] == 4  # so few draws cannot reach the target
        assert_same_posterior(one[name], longer[name], ["log_likelihood"])


@pytest.mark.parametrize(
    "model", ["RandomWalk()", pytest.param("InfiniteARMA()", marks=pytest.mark.verify)]
)
def test_four_devices_agree_with_one(model):
    code = f"from tests.runtime.test_devices import *; check_sharding(rg.{model})"
    subprocess.run(
        [sys.executable, "-W", "ignore", "-c", code],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"},
        check=True,
        timeout=900,
    )


@pytest.mark.verify
def test_the_accelerators_vmap_agrees_with_the_cpus_loop(monkeypatch):
    class Pretend(placement.Placement):
        platform = "gpu"

    model, panel = rg.InfiniteARMA(max_regimes=4), {"a": Y, "b": -Y[5:]}
    looped = rg.fit_many(model, panel, draws=200)
    monkeypatch.setattr(placement, "Placement", Pretend)
    mapped = rg.fit_many(model, panel, draws=200, dtype="float32")
    assert mapped["a"].settings["device"] == "1 gpu"
    for name in panel:
        assert_same_posterior(looped[name], mapped[name])


@pytest.mark.parametrize(
    "model", quick_ones("infinite-arma", "garch"), ids=lambda model: model.name
)
def test_a_vmapped_sweep_exports_for_accelerators_in_float32_with_no_call_to_the_host(model):
    data, hyper = pad_series(Y, model.lags), model.hyperparameters(Y)
    states = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(
            (4, *leaf.shape), jax.dtypes.canonicalize_dtype(leaf.dtype)
        ),
        state_template(model, data, hyper),
    )

    def sweep(seed, state):
        given = jax.tree.map(jax.numpy.asarray, (data, hyper, initial_step_sizes(model)))
        return jax.tree.leaves(model.sweep(as_key(seed), state, *given))

    leaves, structure = jax.tree.flatten(states)
    flat = jax.jit(jax.vmap(lambda seed, *parts: sweep(seed, jax.tree.unflatten(structure, parts))))
    exported = jax.export.export(flat, platforms=["cuda", "tpu"])(
        np.zeros((4, 2), np.uint32), *leaves
    )
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in (text := exported.mlir_module()) and "xf64>" not in text


@pytest.mark.verify
@pytest.mark.parametrize("model", EVERY_MODEL, ids=lambda model: model.name)
def test_padding_changes_neither_the_posterior_nor_the_evidence(model):
    """`fit_many` pads these values to 96. Sixteen groups make the errors reliable."""
    y, plan = Y[: 32 + model.lags], make_plan(model, chains=16, particles=512)
    padded = rg.fit_many(model, {"y": y}, chains=16, particles=512, horizon=0)["y"]
    problem = prepare(model, y, capacity=lambda n: n)
    exact = rg.Fit(model, problem.series, plan.run([problem], [0])[0])
    assert (exact._data.capacity, padded._data.capacity) == (32, 96)
    assert_same_posterior(
        exact, padded, [name for name in exact.summary().index if "long_run" not in name]
    )
    assert abs(exact.log_evidence - padded.log_evidence) < 4 * np.hypot(
        exact.log_evidence_se, padded.log_evidence_se
    )


@pytest.mark.verify
def test_float32_agrees_with_float64_on_gdp(gdp, gdp_fit):
    single = rg.fit(rg.InfiniteARMA(), gdp, dtype="float32", seed=1)
    assert single.diagnostics.converged
    assert_same_posterior(gdp_fit, single)
    assert single.update(0.5).forecast(1).mean.iloc[0] == pytest.approx(0.6, abs=0.2)


@pytest.mark.verify
@pytest.mark.parametrize(
    "model", [rg.StochasticVolatility("t"), rg.GARCH("t")], ids=lambda m: m.name
)
def test_float32_agrees_with_float64_on_12057_returns(model):
    fits = [
        rg.fit(model, growth("usd_cad.csv"), dtype=d, chains=2, draws=300)
        for d in ("float64", "float32")
    ]
    print(*(fit.summary() for fit in fits), sep="\n")
    assert fits[1].diagnostics.ess > 50
    assert_same_posterior(*fits)
