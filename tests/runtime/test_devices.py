import multiprocessing
import os
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pytest

import jaxregimes as rg
from jaxregimes.inference.posterior import state_template
from jaxregimes.runtime import building, placement
from jaxregimes.runtime.compiled import forget
from jaxregimes.workflows.batch.spreading import spread
from jaxregimes.workflows.preparation import make_plan, prepare
from tests.support.arma import simulate_arma
from tests.support.evidence import assert_same_evidence, assert_same_posterior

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
    assert_same_evidence(one, four)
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


def check_later_work_stays_on_its_device():
    asked, build, last = [], building.build, jax.devices()[-1]
    building.build = lambda request: asked.append(request) or build(request)
    fit = pickle.loads(pickle.dumps(rg.fit(rg.RandomWalk(), Y, draws=50, device=[last])))
    assert fit.update(0.5).forecast(2).mean.size == 2 and np.isfinite(fit.log_evidence)
    fit.check()
    names = {request.function.__name__ for request in asked}
    assert names >= {"_describe", "_forecast", "_extend", "_heights", "_predict"}
    assert {request.where.devices for request in asked} == {(last,)}


@pytest.mark.extended
def test_four_devices_agree_with_one():
    code = "from tests.runtime.test_devices import *; check_sharding(rg.MarkovSwitchingARMA())"
    code += "; check_later_work_stays_on_its_device()"
    subprocess.run(
        [sys.executable, "-W", "ignore", "-c", code],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"},
        check=True,
        timeout=900,
    )


@pytest.mark.extended
@pytest.mark.parametrize("model", [rg.ReversibleJumpHMM(), rg.Segments()], ids=lambda m: m.name)
def test_padding_changes_neither_the_posterior_nor_the_evidence(model):
    """`fit_many` pads these values to 96. Sixteen groups make the errors reliable.

    Other models' evidence is held to draws from the prior, which have no padding.
    """
    y, plan = Y[: 32 + model.lags], make_plan(model, chains=16, particles=512)
    padded = rg.fit_many(model, {"y": y}, chains=16, particles=512, horizon=0)["y"]
    problem = prepare(model, y, capacity=lambda n: n)
    exact = rg.Fit(model, problem.series, plan.run([problem], [0])[0])
    assert (exact._data.capacity, padded._data.capacity) == (32, 96)
    assert_same_posterior(
        exact, padded, [name for name in exact.summary().index if "long_run" not in name]
    )
    assert_same_evidence(exact, padded)


@pytest.mark.extended
def test_float32_agrees_with_float64_on_gdp(gdp, gdp_fit):
    single = rg.fit(rg.InfiniteARMA(), gdp, dtype="float32", seed=1)
    assert single.diagnostics.converged
    assert_same_posterior(gdp_fit, single)
    assert single.update(0.5).forecast(1).mean.iloc[0] == pytest.approx(0.6, abs=0.2)


def test_the_cpus_options_are_probed_on_the_cpu_whatever_the_default_device(monkeypatch):
    where, compile = placement.resolve("cpu", None), jax.stages.Lowered.compile
    expected = building.compile_options(where)

    def as_if_a_gpu_came_first(lowered, **options):
        if jax.config.jax_default_device not in where.devices:
            raise jax.errors.JaxRuntimeError("No such compile option")
        return compile(lowered, **options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", as_if_a_gpu_came_first)
    monkeypatch.setattr(building, "_is_known", building._is_known.__wrapped__)
    assert building.compile_options(where) == expected != {}


def memory_setting(_):
    return os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE")


def test_workers_take_device_memory_only_as_they_need_it(monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    found = []
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        spread(memory_setting, [0], pool, lambda _, setting: found.append(setting))
    assert found == ["false"]


@pytest.mark.parametrize(
    "model",
    [
        rg.StochasticVolatility("ihmm"),
        rg.StochasticVolatility("t", leverage=True),
    ],
    ids=["ihmm", "leverage"],
)
def test_a_model_is_traced_in_one_precision_after_the_other(model):
    """A fit in float32 is described and checked in float64."""
    _, _, _, data, hyper = prepare(model, Y)
    state, alive = state_template(model, data, hyper), []

    def later_work(*given):
        return model.describe(*given), model.one_step(jax.random.key(0), *given)

    for double in (False, True):
        with jax.enable_x64(double):
            given = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(x.dtype)),
                (state, *jax.tree.map(np.asarray, (data, hyper))),
            )
            alive.append(traced := jax.jit(lambda *given: later_work(*given)).trace(*given))
            assert ("xf32>" in traced.lower().as_text()) != double
