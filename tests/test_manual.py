"""Runs every example in the README and the manual, page by page, on shortened runs."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes.cli import main
from jaxregimes.cli.commands import app
from jaxregimes.protocol import Schedule
from jaxregimes.workflows import preparation
from jaxregimes.workflows.backtest import running

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    assert all(kind in ("python", "sh", "toml", "text", "math") for kind, _ in blocks), page
    return [(kind, code) for kind, code in blocks if kind not in ("text", "math")]


@pytest.fixture
def users_folder(tmp_path, monkeypatch, gdp):
    """The files that the examples name."""
    monkeypatch.chdir(tmp_path)
    levels = np.exp(gdp.cumsum() / 100).rename("GDPC1")
    levels[:-2].to_csv("GDPC1.csv")
    levels.to_csv("GDPC1-new.csv")
    prices = np.exp(rg.datasets.load("oil_returns")[:200].cumsum() / 100)
    prices.to_csv("prices.csv")
    pd.DataFrame({"Open": prices, "Adj Close": prices}).to_excel("prices.xlsx")
    panel = pd.DataFrame({"output": levels, "income": levels**2})
    panel.to_csv("panel.csv")
    panel.to_parquet("panel.parquet")
    shutil.copytree(ROOT / "configs", "configs")


@pytest.fixture
def short_runs(monkeypatch):
    """The examples are here to show that they run. Other tests check the answers."""
    run, walk = preparation.Plan.run, running.Walk

    def shortened(plan, *arguments):
        schedule = plan.schedule and Schedule(20, 50, 2)
        return run(preparation.Plan(4, schedule, 32), *arguments)

    monkeypatch.setattr(preparation.Plan, "run", shortened)
    monkeypatch.setattr(running, "Walk", lambda *a: walk(*a[:4], 32, *a[5:]))


@pytest.mark.filterwarnings("ignore::jaxregimes.ConvergenceWarning")
@pytest.mark.usefixtures("users_folder", "short_runs")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.stem, marks=[pytest.mark.examples] * (p.stem != "README"))
        for p in PAGES
        if examples(p)
    ],
)
def test_examples_run(page, capsys):
    namespace = {}
    for kind, code in examples(page):
        if kind == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif kind == "toml":
            Path("study.toml").write_text(code)
        else:
            for program, *arguments in (shlex.split(line, True) for line in code.splitlines()):
                if program == "jaxregimes":
                    assert main(arguments) == 0, (arguments, capsys.readouterr().err)
                elif program == "make":
                    assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
    plt.close("all")


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / (name or page.name)
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_page_name_and_command_is_in_the_manual():
    texts = {page.name: page.read_text(encoding="utf-8") for page in PAGES}
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in texts["README.md"]] == []
    assert [name for name in rg.__all__ if not re.search(rf"`{name}\b", texts["api.md"])] == []
    commands = [name for name in app if not name.startswith("-")]
    assert [name for name in commands if f"jaxregimes {name}" not in texts["command-line.md"]] == []
