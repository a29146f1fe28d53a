"""A MkDocs hook that turns `math` blocks into MathML, which browsers draw with no script."""

import re

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

_BLOCK = re.compile(r"^```math\n(.*?)^```", re.M | re.S)
_STACK = re.compile(r"\\(begin|end)\{gathered\}")


def on_page_markdown(markdown: str, **_: object) -> str:
    return _BLOCK.sub(_as_mathml, markdown)


def _as_mathml(block: re.Match) -> str:
    lines = _STACK.sub("", block[1]).split("\\\\")
    drawn = "".join(convert(line.strip(), display="block") for line in lines)
    drawn = drawn.replace("<mi>&#x0007E;</mi>", "<mo>&#x0223C;</mo>")  # its \sim is a bare tilde
    if unknown := re.search(r"\\\w+", drawn):
        raise PluginError(f"The command {unknown[0]} cannot be drawn. Use another.")
    return f'<div class="equations">{drawn}</div>'
