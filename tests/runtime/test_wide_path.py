"""The accelerators' path, run on the CPU through the calls that users make."""

import jax
import numpy as np
import pytest

import jaxregimes as rg
from jaxregimes.inference.sweeps import initial_step_sizes
from jaxregimes.runtime import building, compiled, lockstep, placement
from jaxregimes.runtime.lanes import over_lanes
from jaxregimes.workflows.preparation import prepare
from tests.support.arma import simulate_arma
from tests.support.evidence import assert_same_posterior
from tests.support.lanes import wide
from tests.support.models import EVERY_MODEL, series_for

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")

Y = simulate_arma(0, 90, 0.2, 0.3, 0.3, np.repeat([1, 3], [50, 40]))
PANEL = {"long": Y, "short": -Y[30:75]}
SWEPT = [
    *(model for model in EVERY_MODEL if model.solver is None),
    rg.MarkovSwitchingARMA(form="mean"),
    rg.StochasticVolatility(leverage=True),
    rg.GARCH(regimes=2),
]


@pytest.fixture
def requests(monkeypatch):
    """Every program that is asked for, whether or not the cache has it."""
    asked, build = [], building.build
    monkeypatch.setattr(building, "build", lambda one: asked.append(one) or build(one))
    compiled.forget()
    return asked


def assert_exports_with_no_call_to_the_host(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert "callback" not in text and "xf64>" not in text


@pytest.mark.verify
@pytest.mark.parametrize("model", SWEPT, ids=lambda model: model.name)
def test_every_sweep_exports_in_float32(model):
    model, _, _, data, hyper = prepare(model, series_for(model, Y))

    def sweep(seeds, data, hyper):
        def lane(seed):
            state = model.start(key := compiled.as_key(seed), data, hyper)
            return model.sweep(key, state, data, hyper, initial_step_sizes(model))

        return over_lanes(lane, seeds, dates=data.capacity)

    with wide("few"), placement.placed(None, "float32"):
        seeds = compiled.make_seeds(0, count=8)
        assert_exports_with_no_call_to_the_host(sweep, seeds, data, hyper)


@pytest.mark.parametrize(
    "model",
    [
        rg.RandomWalk(),
        pytest.param(rg.InfiniteARMA(), marks=pytest.mark.extended),
        pytest.param(rg.StochasticVolatility("t"), marks=pytest.mark.extended),
        pytest.param(rg.SwitchingVAR(columns=("a", "b")), marks=pytest.mark.extended),
    ],
    ids=lambda model: model.name,
)
def test_a_panel_of_unequal_lengths_gets_the_cpus_posterior(model, requests):
    """The check of a GPU does this for every model."""
    run = {"method": "mcmc", "draws": 300, "thin": 4, "horizon": 0}
    panel = {name: series_for(model, y) for name, y in PANEL.items()}
    looped = rg.fit_many(model, panel, **run)
    with wide("few"):
        mapped = rg.fit_many(model, panel, dtype="float32", seed=1, **run)
    sweeps = [r for r in requests if r.function.__name__ == "run" and r.where.vmapped]
    assert (8, 2) in {sweep.leaves[0].shape for sweep in sweeps}  # a seed for each series' chain
    for name in panel:
        names = [scalar for scalar in looped[name].summary().index if "long_run" not in scalar]
        assert_same_posterior(looped[name], mapped[name], names)


@pytest.mark.verify
@pytest.mark.parametrize("way", ["few", "many"])
def test_particles_of_all_groups_and_series_are_swept_in_one_call(way, monkeypatch, tmp_path):
    model, counts, make = rg.ARMA(), [], lockstep._Meeting._make

    def watched(meeting, calls):
        counts.extend([len(calls)] * calls[0].costly)
        return make(meeting, calls)

    looped = rg.fit_many(model, PANEL, particles=1024)
    monkeypatch.setattr(lockstep._Meeting, "_make", watched)
    monkeypatch.setenv("JAXREGIMES_CACHE", str(tmp_path))  # its names do not tell the ways apart
    compiled.forget()
    with wide(way):
        mapped = rg.fit_many(model, PANEL | {"flat": 0 * Y}, particles=1024, seed=1)
    assert list(mapped.errors) == ["flat"]
    assert counts[0] == 16 and counts == sorted(counts, reverse=True)  # none ever sits one out
    for name in PANEL:
        one, two = looped[name], mapped[name]
        assert_same_posterior(one, two, ["ar1", "ma1", "variance", "log_likelihood"])
        error = np.hypot(one.log_evidence_se, two.log_evidence_se)
        assert abs(one.log_evidence - two.log_evidence) < 4 * error < 1


def test_particles_stay_on_their_device_and_take_the_cpus_steps(monkeypatch):
    model, trips, call = rg.RandomWalk(prior="paper"), [], compiled.compiled._alone
    looped = rg.fit(model, Y[:-5], particles=512)

    def counted(function, *given):
        trips.append(function.__name__)
        return call(function, *given)

    monkeypatch.setattr(compiled.compiled, "_alone", counted)
    with wide("few"):
        mapped = rg.fit(model, Y[:-5], particles=512)
        assert len(trips) <= 5, trips  # start, temper, settle, catch up, describe
        updated = mapped.update(Y[-5:])
    assert mapped.log_evidence == pytest.approx(looped.log_evidence, abs=1e-8)
    assert updated.log_evidence == pytest.approx(looped.update(Y[-5:]).log_evidence, abs=1e-8)


def test_with_no_device_a_small_job_stays_on_the_cpu(monkeypatch):
    class Card:
        platform = "gpu"

    (cpu, *_), card = jax.local_devices(), Card()
    monkeypatch.setattr(jax, "Device", (jax.Device, Card))
    monkeypatch.setattr(jax, "local_devices", lambda backend: [cpu if backend == "cpu" else card])
    assert placement.resolve(None, None, placement.SMALL_JOB).devices == (card,)
    assert placement.resolve("gpu", None, 1).vmapped
    assert "device" not in rg.fit(rg.RandomWalk(), Y).settings
    assert "device" not in rg.fit_many(rg.RandomWalk(), PANEL)["long"].settings


def test_a_misspelt_way_of_running_lanes_is_refused(monkeypatch):
    monkeypatch.setenv("JAXREGIMES_LANES", "vamp")
    with pytest.raises(rg.InputError, match="JAXREGIMES_LANES"):
        rg.fit(rg.RandomWalk(), Y)
