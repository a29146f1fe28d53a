"""The accelerators' path, run on the CPU through the calls that users make."""

import jax
import numpy as np
import pytest

import jaxregimes as rg
from jaxregimes.runtime import building, compiled, lockstep, placement
from tests.support.arma import simulate_arma
from tests.support.evidence import assert_same_posterior
from tests.support.lanes import wide
from tests.support.models import REAL_VALUED

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")

Y = simulate_arma(0, 90, 0.2, 0.3, 0.3, np.repeat([1, 3], [50, 40]))
PANEL = {"long": Y, "short": -Y[30:75]}
NOISE = np.random.default_rng(0).normal(size=90)
STEADY = {"long": NOISE, "short": -NOISE[30:75]}
SWEPT = [model for model in REAL_VALUED if model.solver is None]


@pytest.fixture
def requests(monkeypatch):
    """Every program that is asked for, whether or not the cache has it."""
    asked, build = [], building.build
    monkeypatch.setattr(building, "build", lambda one: asked.append(one) or build(one))
    compiled.forget()
    return asked


def assert_exports_with_no_call_to_the_host(request):
    def flat(*leaves):
        arguments = jax.tree.unflatten(request.structure, leaves)
        return jax.tree.leaves(request.function(request.static, *arguments))

    with placement.placed(None, "float32"):
        text = jax.export.export(jax.jit(flat), platforms=["cuda", "tpu"])(*request.leaves)
    assert "callback" not in text.mlir_module() and "xf64>" not in text.mlir_module()


@pytest.mark.parametrize(
    "model",
    [m if m.name == "random-walk" else pytest.param(m, marks=pytest.mark.verify) for m in SWEPT],
    ids=lambda model: model.name,
)
def test_a_panel_of_unequal_lengths_gets_the_cpus_posterior_from_a_sweep_that_exports(
    model, requests
):
    run = {"method": "mcmc", "draws": 300, "thin": 4, "horizon": 0}
    # A mixture with a latent variance can explain a break in two ways, and crosses slowly.
    panel = STEADY if getattr(model, "innovations", None) == "ihmm" else PANEL
    looped = rg.fit_many(model, panel, **run)
    with wide("few"):
        mapped = rg.fit_many(model, panel, dtype="float32", seed=1, **run)
        (sweep,) = [r for r in requests if r.function.__name__ == "run" and r.where.vmapped]
        assert sweep.leaves[0].shape == (8, 2)  # a seed for each chain of each series
        assert_exports_with_no_call_to_the_host(sweep)
    for name in PANEL:
        names = [scalar for scalar in looped[name].summary().index if "long_run" not in scalar]
        if panel is STEADY:  # with no signal, it lingers near zero
            names.remove("vol_of_vol")
        assert_same_posterior(looped[name], mapped[name], names)


@pytest.mark.verify
@pytest.mark.parametrize(
    ("model", "y"),
    [
        (rg.SwitchingCounts(), np.random.default_rng(0).poisson(np.repeat([3, 9], [50, 40]))),
        (rg.MarkovSwitchingARMA(form="mean"), NOISE + np.repeat([0, 4], [50, 40])),
        (rg.StochasticVolatility(leverage=True), Y),
        (rg.GARCH(regimes=2), Y),
        (rg.SwitchingVAR(), rg.datasets.load("us_indicators").iloc[50:140, :2]),
        (rg.SwitchingFactor(p=0), rg.datasets.load("us_indicators").iloc[50:140]),
    ],
    ids=["counts", "hamilton", "leverage", "switching-garch", "var", "factor"],
)
def test_so_do_the_models_that_need_data_of_their_own(model, y, requests):
    panel, run = {"long": y, "short": y[10:75]}, {"draws": 300, "thin": 8, "horizon": 0}
    looped = rg.fit_many(model, panel, **run)
    with wide("few"):
        mapped = rg.fit_many(model, panel, dtype="float32", seed=1, **run)
        (sweep,) = [r for r in requests if r.function.__name__ == "run" and r.where.vmapped]
        assert_exports_with_no_call_to_the_host(sweep)
    for name in panel:
        assert_same_posterior(looped[name], mapped[name])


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
