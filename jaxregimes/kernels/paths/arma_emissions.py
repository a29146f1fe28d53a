"""An ARMA's observations as its path moves see them."""

from typing import NamedTuple

from jaxtyping import Array, Float


class ARMAEmissions(NamedTuple):
    """In state k at date t: error = residuals[t, k] - ma[k] . earlier errors, and the
    log-likelihood is offsets[t, k] - weights[t, k] * error^2 / 2.

    `weights` and `offsets` have a single column when the state does not affect them, and `ma`
    a table per date when another chain does.
    """

    residuals: Float[Array, "dates states"]
    ma: Float[Array, "*dates states q"]
    weights: Float[Array, "dates states_or_one"]
    offsets: Float[Array, "dates states_or_one"]

    def without_ma(self) -> Float[Array, "dates states"]:
        """The table of log-likelihoods when q = 0."""
        return self.offsets - self.weights * self.residuals**2 / 2
