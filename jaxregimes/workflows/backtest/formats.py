"""A table of text in the formats people paste it into. Users' names stay text in each."""

import re

import pandas as pd

from jaxregimes.errors import printable
from jaxregimes.results.files import spreadsheet_text

FORMATS = ("text", "csv", "markdown", "latex")
_LATEX_WORDS = {
    "\\": "textbackslash",
    "~": "textasciitilde",
    "^": "textasciicircum",
    "<": "textless",
    ">": "textgreater",
    "|": "textbar",
}


def render(table: pd.DataFrame, format: str) -> str:
    """The column `model` holds users' names; the other cells are numbers with any stars."""
    if format == "csv":
        return table.assign(model=table["model"].map(spreadsheet_text)).to_csv(
            index=False, lineterminator="\n"
        )
    table = table.map(printable)
    if format == "text":
        return table.to_string(index=False)
    rows = [list(table.columns), *table.to_numpy().tolist()]
    if format == "markdown":
        lines = [
            "| " + " | ".join(re.sub(r"([\\`*_\[\]<>|&$~!])", r"\\\1", c) for c in row) + " |"
            for row in rows
        ]
        return "\n".join([lines[0], "|" + "---|" * len(rows[0]), *lines[1:]])
    lines = [" & ".join(map(_latex, row)) + r" \\" for row in rows]
    columns = "".join("l" if name == "model" else "r" for name in rows[0])
    return "\n".join(
        [rf"\begin{{tabular}}{{{columns}}}", lines[0], r"\hline", *lines[1:], r"\end{tabular}"]
    )


def _latex(text: str) -> str:
    escapes = {c: f"\\{word}{{}}" for c, word in _LATEX_WORDS.items()}
    escapes |= {c: f"\\{c}" for c in "&%$#_{}"}
    return "".join(escapes.get(c, c) for c in text)
