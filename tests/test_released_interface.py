"""Whatever a release offered is still there. Add a file to `released/` for each; never edit one."""

import json
from pathlib import Path

import pytest

from tests.support.interface import interface

RELEASES = sorted((Path(__file__).parent / "released").glob("*.jsonl"))
pytestmark = pytest.mark.quick


def breaches(old, new):
    """How a call that suited the `old` arguments could fail, or mean something else."""
    by_place = [argument for argument in old if "positional" in argument.split()[1]]
    found = [f"{argument} is gone or changed" for argument in old if argument not in new]
    if new[: len(by_place)] != by_place:
        found.append("the positional arguments moved")
    required = [a for a in new if a not in old and len(a.split()) == 2 and " var_" not in a]
    return found + [f"{argument} is new and has no default" for argument in required]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_name_argument_and_flag_is_kept(release):
    now, problems = interface(), {}
    for part, name, old in map(json.loads, release.read_text().splitlines()):
        if name not in now[part]:
            problems[name] = "is gone"
        elif part == "flags":
            problems[name] = set(old) - set(now[part][name])
        else:
            problems[name] = breaches(old, now[part][name])
    assert len(problems) > 100
    assert not {name: problem for name, problem in problems.items() if problem}


@pytest.mark.parametrize(
    "new",
    [
        ["y positional_or_keyword"],
        ["y positional_or_keyword", "h positional_or_keyword 2"],
        ["h positional_or_keyword 1", "y positional_or_keyword"],
        ["y positional_or_keyword", "h positional_or_keyword 1", "seed keyword_only"],
    ],
)
def test_a_break_would_be_noticed(new):
    assert breaches(["y positional_or_keyword", "h positional_or_keyword 1"], new)
