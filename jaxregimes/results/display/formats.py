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


def render(table: pd.DataFrame, format: str, names: tuple[str, ...] = ("model",)) -> str:
    """The columns in `names` hold users' words; the other cells are numbers with any stars."""
    if format == "csv":
        safe = table.assign(**{name: table[name].map(spreadsheet_text) for name in names})
        return safe.to_csv(index=False, lineterminator="\n")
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
    # After a line's end, LaTeX would read a star or a bracket as an option of it.
    lines = [re.sub(r"^[*[]", r"{\g<0>}", " & ".join(map(_latex, row))) + r" \\" for row in rows]
    columns = "".join("l" if name in names else "r" for name in rows[0])
    return "\n".join(
        [rf"\begin{{tabular}}{{{columns}}}", lines[0], r"\hline", *lines[1:], r"\end{tabular}"]
    )


def _latex(text: str) -> str:
    escapes = {c: f"\\{word}{{}}" for c, word in _LATEX_WORDS.items()}
    escapes |= {c: f"\\{c}" for c in "&%$#_{}"}
    return "".join(escapes.get(c, c) for c in text)
