"""A MkDocs hook that adds the pages whose source is outside docs/: the README, the changelog, the
notebooks and the reference."""

import base64
import inspect
import re
from collections.abc import Iterator
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import jaxregimes as rg
from jaxregimes.models.catalogue import MODELS

ROOT = Path(__file__).parents[2]
IMPORTS = """The examples follow these imports.

```python
import io

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxregimes as rg
```
"""
Page = tuple[str, str | bytes]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = [("index.md", _text("README.md")), ("changelog.md", _text("CHANGELOG.md"))]
    pages += _reference()
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        pages += _notebook(path)
    for name, content in pages:
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Links are written to work in the repository."""
    markdown = re.sub(r"\]\((?:\.\./)?(notebooks/[\w-]+)\.ipynb", r"](\1.md", markdown)
    return markdown.replace("](docs/", "](").replace("](CHANGELOG.md", "](changelog.md")


def _text(name: str) -> str:
    return (ROOT / name).read_text(encoding="utf-8")


def _notebook(path: Path) -> Iterator[Page]:
    """With the outputs that it was saved with."""
    parts = []
    for number, cell in enumerate(nbformat.read(path, as_version=4).cells):
        is_code = cell.cell_type == "code"
        parts.append(f"```python\n{cell.source}\n```" if is_code else cell.source)
        for place, output in enumerate(cell.get("outputs", ())):
            data = output.get("data", {})
            if "image/png" in data:
                picture = f"{path.stem}-{number}-{place}.png"
                yield f"notebooks/{picture}", base64.b64decode(data["image/png"])
                parts.append(f"![The figure that this code draws]({picture})")
            else:
                parts.append(f"```text\n{(output.get('text') or data['text/plain']).rstrip()}\n```")
    yield f"notebooks/{path.stem}.md", "\n\n".join(parts)


def _reference() -> Iterator[Page]:
    pages = {
        "calls": [f"# Calls\n\n{IMPORTS}"],
        "models": ["# Models"],
        "priors": ["# Priors"],
        "results": ["# Results and errors"],
        "modules": ["# Modules"],
    }
    for name in rg.__all__:
        thing = getattr(rg, name)
        if inspect.ismodule(thing):
            pages["modules"].append(f"## {name}\n\n{inspect.getdoc(thing)}")
            options = ("members: false", "heading_level: 3")
            pages["modules"] += [_entry(member, *options) for member in _members(thing)]
        elif inspect.isfunction(thing) or thing is rg.RegimeKernel:
            pages["calls"].append(_entry(thing, "members: false"))
        elif thing in MODELS.values():
            pages["models"].append(_entry(thing, "members: false"))
        elif name.endswith("Prior"):
            pages["priors"].append(_entry(thing, "members: false"))
        else:
            options = ("inherited_members: true", "merge_init_into_class: false")
            pages["results"].append(_entry(thing, *options))
    for name, parts in pages.items():
        yield f"reference/{name}.md", "\n\n".join(parts)


def _members(module: object) -> list[object]:
    """`pieces` offers the distributions again, and they are described once."""
    members = [getattr(module, name) for name in module.__all__]
    repeated = () if module is rg.distributions else rg.distributions.__all__
    return [member for member in members if member.__name__ not in repeated]


def _entry(thing: object, *options: str) -> str:
    lines = "".join(f"\n      {option}" for option in options)
    return f"::: {thing.__module__}.{thing.__name__}\n    options:{lines}"
