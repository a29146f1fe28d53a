"""Reruns the manual's examples, and rewrites what each page shows of them.

A `text` block straight after a `python` block holds what that prints, and a picture after either is
its last figure. A page is run as far as its last such block. Name pages to run only those.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

ROOT = Path(__file__).parents[2].resolve()
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<printed>.*?)^```\n)?"
    r"(?:\n!\[[^]]*\]\((?P<picture>[^)]*)\))?",
    re.M | re.S,
)


def refresh(page: Path) -> None:
    text, names = page.read_text(encoding="utf-8"), {}
    examples = list(EXAMPLE.finditer(text))
    while examples and examples[-1]["printed"] is None and not examples[-1]["picture"]:
        examples.pop()
    pieces, done = [], 0
    for example in examples:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], names)
        if example["printed"] is not None:
            lines = [f"{line.rstrip()}\n" for line in printed.getvalue().splitlines()]
            pieces += [text[done : example.start("printed")], *lines]
            done = example.end("printed")
        if example["picture"]:
            plt.savefig(page.parent / example["picture"], dpi=90, metadata={"Software": None})
        plt.close("all")
    page.write_text("".join(pieces) + text[done:], encoding="utf-8")
    print(f"{page.name}: {len(examples)} ran", flush=True)


if __name__ == "__main__":
    plt.switch_backend("agg")
    pd.set_option("display.width", 100, "display.max_columns", 20, "display.max_colwidth", 60)
    named = [Path(name).resolve() for name in sys.argv[1:]]
    for page in named or [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            refresh(page)
