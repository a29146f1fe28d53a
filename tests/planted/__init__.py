"""Known errors, each put into a copy of the package to show that a test catches it."""

import tomllib
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]


class Error(NamedTuple):
    module: str
    name: str
    right: str
    wrong: str
    test: str

    def source(self, root):
        return root / "jaxregimes" / f"{self.module}.py"


_LIST = Path(__file__).with_name("errors.toml").read_text(encoding="utf-8")
ERRORS = [Error(**entry) for entry in tomllib.loads(_LIST)["error"]]
