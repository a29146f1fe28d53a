"""What self-contained pages are made with."""

import base64
import io
from pathlib import Path
from typing import Any

import pandas as pd

from jaxregimes.data.dates import label
from jaxregimes.errors import printable
from jaxregimes.results import files

_SHOWN_ROWS = 60


def is_page(path: Path) -> bool:
    """Or else it names a folder, for a page and its tables."""
    return path.suffix.lower() in (".html", ".htm")


def check_path(path: Path, names: tuple[str, ...], overwrite: bool) -> None:
    if is_page(path):
        files.check_destination(path.parent, [path.name], overwrite)
    else:
        files.check_destination(path, names, overwrite)


def render(template: str, context: dict[str, Any]) -> str:
    import jinja2

    loader = jinja2.PackageLoader(__package__, "templates")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    return environment.get_template(template).render(context)


def cells(table: pd.DataFrame, index: pd.Index) -> dict[str, Any]:
    def text(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"
        return printable(label(value, index))

    rows = [list(map(text, row)) for row in table.head(_SHOWN_ROWS).itertuples(index=False)]
    return {"columns": list(map(printable, table)), "rows": rows, "more": len(table) - len(rows)}


def png(draw: Any) -> bytes:
    import matplotlib.pyplot as plt

    with plt.ioff():
        figure, buffer = draw(), io.BytesIO()
    try:
        figure.savefig(buffer, format="png", dpi=120)
    finally:
        plt.close(figure)
    return buffer.getvalue()


def embedded(picture: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(picture).decode()
