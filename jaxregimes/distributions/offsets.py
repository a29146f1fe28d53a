"""A trend and a season, added to the series of a program that knows nothing of them."""

from typing import Any

from jaxtyping import Array, Float
from numpyro.primitives import Messenger


class offset_by(Messenger):
    """A handler under which the law of the site "y" explains the series less these offsets, which
    start with those of the presample."""

    def __init__(self, offsets: Float[Array, "p+dates ..."]) -> None:
        self.offsets = offsets
        super().__init__()

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and message["name"] == "y":
            message["fn"] = message["fn"].shifted(self.offsets)
