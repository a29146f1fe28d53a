"""`python -m tests.planted [word ...]` plants each error whose module has one of these words."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from xml.etree import ElementTree

from jaxregimes.runtime.placement import core_count
from tests.planted import ERRORS, ROOT


def verdict(error):
    """A crash does not count: it shows a clumsy error, and not a sharp test."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in ("jaxregimes", "tests"):
            shutil.copytree(ROOT / name, copy / name)
        shutil.copy(ROOT / "pyproject.toml", copy)
        source = error.source(copy)
        text = source.read_text(encoding="utf-8")
        source.write_text(text.replace(error.right, error.wrong), encoding="utf-8")
        run = subprocess.run(
            [
                sys.executable,
                "-m",
                "pytest",
                "-xm",
                "",
                "--junitxml=run.xml",
                f"tests/{error.test}",
            ],
            cwd=copy,
            env=os.environ | {"JAXREGIMES_CACHE": str(copy / "cache"), "PYTHONPATH": folder},
            capture_output=True,
            text=True,
        )
        if run.returncode == 0:
            return "MISSED"
        failures = ElementTree.parse(copy / "run.xml").iter("failure")
        if any(one.get("message").startswith(("assert", "AssertionError")) for one in failures):
            return "caught"
        print(run.stdout[-2000:], run.stderr[-2000:])
        return "CRASHED"


def is_caught(error):
    began, found = time.perf_counter(), verdict(error)
    print(
        f"{found:<8}{time.perf_counter() - began:4.0f} s  {error.module}: {error.name}", flush=True
    )
    return found == "caught"


words = sys.argv[1:] or [""]
chosen = [error for error in ERRORS if any(word in error.module for word in words)]
if not chosen:
    sys.exit("No module in tests/planted/errors.toml has any of those words.")
with ThreadPoolExecutor(min(core_count(), 4)) as pool:
    caught = sum(pool.map(is_caught, chosen))
print(f"{caught} of {len(chosen)} errors were caught.")
sys.exit(caught < len(chosen))
