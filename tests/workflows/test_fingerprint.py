"""A run is resumed if, and only if, it would compute the same."""

import functools
import subprocess
import sys
import threading
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes import pieces
from jaxregimes.workflows.backtest import recording
from jaxregimes.workflows.batch import fits
from jaxregimes.workflows.fingerprint import identity
from jaxregimes.workflows.preparation import bind, make_plan
from tests.models.programs.examples import COUNTS, counts

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
settings = types.ModuleType("settings")
settings.shape = 2.0
TABLE = np.ones(3000)


def program(y=None, n=100, *, scale=0.2, stay=9, name="rate"):
    chain = pieces.markov_chain("state", 2, rg.TransitionPrior(stay, 1))
    with chain.regimes:
        rate = numpyro.sample(name, dist.Gamma(settings.shape, scale))
    table = TABLE.copy()
    factor = jax.jit(lambda k: jnp.asarray(table)[k + 1500])
    pieces.observe("y", lambda k: dist.Poisson(rate[k] * factor(k)), chain, obs=y, n=n)


class Holder:
    def __init__(self, scale):
        self.scale = scale

    def __call__(self, y=None, n=100):
        program(y, n, scale=self.scale)


def digest(function):
    model, series, _ = bind(function, COUNTS, None)
    return identity(model, series.to_numpy(), None)


def batch_name(model, y):
    run = fits._Run(fits._Settings(model, None, make_plan(model), 1, None, None, None), None)
    return run._fingerprint(fits._Task("a", y, 7), y)


def test_whatever_changes_what_a_program_computes_changes_its_digest(monkeypatch):
    found = [digest(program)]
    assert digest(Holder(0.2)) == found[0]
    found += [digest(Holder(0.2 + 1e-12)), digest(functools.partial(program, name="mean"))]
    monkeypatch.setitem(program.__kwdefaults__, "stay", 99)
    found.append(digest(program))
    monkeypatch.setattr(settings, "shape", 3.0)
    found.append(digest(program))
    monkeypatch.setitem(globals(), "TABLE", TABLE + (np.arange(3000) == 1501))
    found.append(digest(program))
    assert len(set(found)) == 6


@pytest.mark.extended
def test_a_batch_of_a_program_resumes_in_a_new_process(tmp_path):
    code = (
        "import sys, jaxregimes as rg; from tests.models.programs.examples import COUNTS, counts;"
        "rg.fit_many(counts, {'a': COUNTS}, out=sys.argv[1], warmup=10, draws=10)"
    )
    subprocess.run(
        [sys.executable, "-c", code, tmp_path], check=True, cwd=Path(__file__).parents[2]
    )
    written = {path: path.stat().st_mtime_ns for path in (tmp_path / "fits").iterdir()}
    assert rg.fit_many(counts, {"a": COUNTS}, out=tmp_path, warmup=10, draws=10)
    assert {path: path.stat().st_mtime_ns for path in (tmp_path / "fits").iterdir()} == written


def test_built_in_models_keep_the_names_of_released_batches():
    y = pd.Series(np.arange(30.0), pd.date_range("1984", periods=30, freq="QS"))
    assert batch_name(rg.RandomWalk(), y) == "a40dec3f5e1d4d9d"
    assert batch_name(rg.InfiniteARMA(), y) == "67bc1de4d7e91649"


@pytest.mark.extended
def test_a_backtest_of_counts_is_calibrated_and_reports_checkpoints_it_cannot_trust(tmp_path):
    (tmp_path / "program-0123456789abcdef.npz").touch()
    y = np.random.default_rng(0).poisson(2, 500)
    with pytest.warns(UserWarning, match="earlier version"):
        result = rg.backtest({"m": counts}, y, start=100, particles=64, checkpoint=tmp_path)
    assert result.scores()["pit_p_value"].item() > 0.01
    assert result.risk().loc[("m", 1, 0.05), "kupiec_p_value"] > 0.01


def test_two_writers_share_a_checkpoint(tmp_path, monkeypatch):
    both, save, errors = threading.Barrier(2, timeout=30), np.savez, []

    def write(value):
        try:
            recording._write(tmp_path / "run.npz", {"mean": np.full(1000, value)}, [], {})
        except Exception as error:
            errors.append(error)

    monkeypatch.setattr(np, "savez", lambda file, **arrays: (save(file, **arrays), both.wait()))
    threads = [threading.Thread(target=write, args=[value]) for value in (1, 2)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert not errors and [path.name for path in tmp_path.iterdir()] == ["run.npz"]
    assert set(recording._read(tmp_path / "run.npz")[0]["mean"]) in ({1}, {2})


def on_every_chain(y):
    chains = [
        pieces.markov_chain("a", 2),
        pieces.change_point_chain("b", 2),
        pieces.sticky_hdp_chain("c"),
    ]
    terms = []
    for chain in chains:
        with chain.regimes:
            terms.append(numpyro.sample(f"{chain.name}_term", dist.Uniform()))

    def arma(a, b, c):
        return pieces.ARMATerms(terms[0][a], terms[1][b], ar=0.4, ma=terms[2][c])

    pieces.observe_arma("y", arma, *chains, obs=y)


@pytest.mark.skipif(
    (jax.__version__, numpyro.__version__) != ("0.10.2", "0.22.0"),
    reason="a program's digest depends on the libraries that trace it",
)
def test_programs_keep_the_digests_of_release_f59e12d():
    assert digest(counts).startswith("ebd709c203346481")
    assert digest(on_every_chain).startswith("626b20929450fc3f")
