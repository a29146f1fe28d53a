"""No stale or damaged program is ever run, and a warm start neither traces nor compiles."""

import json
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxregimes as rg
from jaxregimes.cli import main
from jaxregimes.protocol import padded_length
from jaxregimes.runtime import building, cache, compiled, keys, placement, process
from jaxregimes.runtime.progress import progress_bar

pytestmark = pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
NOISE = np.random.default_rng(0).normal(size=90)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXREGIMES_CACHE", str(tmp_path / "cache"))
    compiled.forget()
    return tmp_path / "cache" / "programs"


@pytest.fixture
def work(monkeypatch):
    """What has been traced, and what compiled."""
    done = {"traced": 0, "compiled": 0}

    def counted(name, function):
        def call(*arguments):
            done[name] += 1
            return function(*arguments)

        return call

    monkeypatch.setattr(building, "_compile", counted("traced", building._compile))
    monkeypatch.setattr(building, "_keep", counted("compiled", building._keep))
    return done


def scaled(model, x):
    return x * (1 + model.p)


scaled.__module__ = "jaxregimes.pretend"


def afresh(model=None):
    """As a new process would."""
    compiled.forget()
    return float(compiled.compiled(scaled)(model or rg.ARMA(1), 2.0))


@pytest.mark.quick
def test_a_warm_start_does_nothing_and_another_option_is_another_program(folder, work):
    assert afresh() == afresh() == 4
    assert work == {"traced": 1, "compiled": 1}
    assert afresh(rg.ARMA(2)) == 6
    assert afresh(rg.ARMA(1, prior="paper")) == 4
    assert work == {"traced": 3, "compiled": 2}  # the last one traces as the first did


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(jax, "__version__", "9.9"),
        lambda patch: patch.setitem(process.library_versions(), "jaxlib", "9.9"),
        lambda patch: patch.setattr(keys, "_processor", lambda: "another"),
        lambda patch: patch.setenv("XLA_FLAGS", "--another"),
    ],
    ids=["jax", "jaxlib", "processor", "flags"],
)
def test_another_version_or_machine_compiles_afresh(folder, work, monkeypatch, change):
    afresh()
    change(monkeypatch)
    assert afresh() == 4
    assert work["compiled"] == 2


def test_a_class_from_outside_the_package_is_always_traced(folder):
    def mine(order):
        @dataclass(frozen=True)
        class Mine:
            p = order

        return Mine()

    assert (afresh(mine(1)), afresh(mine(2))) == (4, 6)


@pytest.mark.quick
@pytest.mark.parametrize("kind", ["program", "recipe"])
@pytest.mark.parametrize(
    "damage",
    [lambda old: old[: len(old) // 2], lambda old: b"", lambda old: old[:-9] + b"?" + old[-8:]],
    ids=["cut", "empty", "altered"],
)
def test_a_damaged_entry_is_replaced(folder, work, kind, damage):
    afresh()
    (entry,) = folder.glob(f"*.{kind}")
    entry.write_bytes(damage(entry.read_bytes()))
    assert afresh() == afresh() == 4
    assert work["traced"] == 2


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_an_entry_that_others_could_write_is_not_read(folder):
    cache.write("a.program", b"code")
    assert cache.read("a.program") == b"code"
    (folder / "a.program").chmod(0o666)
    assert cache.read("a.program") is None


def test_the_least_recently_used_go_first(folder, monkeypatch):
    monkeypatch.setenv("JAXREGIMES_CACHE_GB", "3.5e-6")
    for age, name in enumerate("abc"):
        cache.write(f"{name}.program", bytes(1000))
        os.utime(folder / f"{name}.program", (age, age))
    (folder / "notes.txt").write_text("a user's own")
    cache.read("a.program")
    cache.write("d.program", bytes(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "notes"]


def test_readers_never_see_half_an_entry(folder):
    contents = [bytes([n]) * 500_000 for n in range(4)]

    def churn(content):
        seen = []
        for _ in range(20):
            cache.write("same.program", content)
            seen.append(cache.read("same.program") in contents)
        return all(seen)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(churn, contents))
    assert len(list(folder.iterdir())) == 1


def test_a_cache_that_is_off_or_cannot_be_written_is_no_error(monkeypatch):
    for place in ("0", f"{__file__}/cache"):
        monkeypatch.setenv("JAXREGIMES_CACHE", place)
        assert afresh() == 4


@pytest.mark.quick
def test_jaxs_own_cache_is_left_alone_and_never_copied(tmp_path):
    """A copy of what it gives back would load, and then fail for want of its kernels."""
    code = """
import jax, jaxregimes as rg
from jaxregimes.inference import particles
from jaxregimes.runtime import cache
before = dict(jax.config.values)
assert particles.next_rise(None, jax.numpy.zeros(4), 1.0, 0.5) == 1
assert not any(entry.path.suffix == ".program" for entry in cache.entries())
assert before.items() <= jax.config.values.items()
"""
    environment = os.environ | {
        "JAXREGIMES_CACHE": str(tmp_path / "ours"),
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "theirs"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)


FIT = """
import json, sys, numpy, jaxregimes as rg
from jaxregimes.runtime import building
traced, compile = [], building._compile
building._compile = lambda *a: traced.append(1) or compile(*a)
fit = rg.fit(rg.RandomWalk(), numpy.random.default_rng(0).normal(size=50))
str(fit)
heavy = {"numpyro", "optax", "blackjax", "xarray", "scipy.stats", "matplotlib", "rich"}
variance = fit.summary().loc["variance", "mean"]
print(json.dumps([len(traced), sorted(heavy & set(sys.modules)), variance]))
"""


def test_a_new_process_traces_nothing_until_the_source_is_edited(tmp_path):
    copy = shutil.copytree(Path(rg.__file__).parent, tmp_path / "jaxregimes")

    def run():
        environment = os.environ | {"JAXREGIMES_CACHE": str(tmp_path / "cache")}
        line = [sys.executable, "-c", FIT]
        return json.loads(subprocess.check_output(line, cwd=tmp_path, env=environment))

    traced, _, variance = run()
    assert traced
    assert run() == [0, [], variance]
    model = copy / "models" / "arma" / "random_walk.py"
    model.write_text(model.read_text().replace("hyper.scale**2 *", "100 * hyper.scale**2 *"))
    assert run()[2] == pytest.approx(100 * variance)


def test_a_process_whose_source_has_changed_under_it_writes_no_recipe(folder, monkeypatch):
    monkeypatch.setattr(process, "source_digest", lambda: "edited")
    assert afresh() == 4
    assert not list(folder.glob("*.recipe"))


def test_three_lengths_cover_up_to_a_thousand_dates():
    assert len({padded_length(n) for n in range(1, 1001)}) == 3
    assert all(n <= padded_length(n) <= 1.25 * n for n in range(1001, 50_000, 7))


def test_after_filling_no_length_horizon_or_run_compiles(folder, work, capsys):
    assert main(["cache", "fill", "--model", "random-walk", "--length", "90"]) == 0
    assert f"Programs: {len(list(folder.glob('*.program')))}" in capsys.readouterr().out
    compiled.forget()
    before = dict(work)
    rg.fit(rg.RandomWalk(), NOISE[:35], chains=3, draws=77, thin=3).forecast(12)
    rg.fit(rg.RandomWalk(), NOISE[:60]).update([0.5, 0.1]).forecast(5)
    assert work == before
    assert main(["cache", "clear"]) == 0
    assert not list(folder.iterdir())


def test_the_bar_says_when_it_is_compiling(folder, monkeypatch, capsys):
    started, finish = threading.Event(), threading.Event()

    def slow(_, x):
        started.set()
        finish.wait(60)
        return x

    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with ThreadPoolExecutor(1) as pool, placement.placed(None, None):
        pool.submit(compiled.compiled(slow), None, 1.0)
        started.wait(60)
        with progress_bar(True, "Sampling", 1):
            pass
        finish.set()
    assert "Compiling (once for this model and size)" in capsys.readouterr().err
    with progress_bar(True, "Sampling", 1):
        pass
    assert "Sampling" in capsys.readouterr().err
