"""What a model offers if it can sum out the latent values of its latest dates."""

from typing import Any, Protocol

from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.protocol.types import Data, Future, Hyper, Scalar, State

Belief = Any
RECENT = 8  # dates within which a break counts as recent


class Filter(Protocol):
    """A *belief* is a small pytree: a state's parameters, and the law of its last latent values
    given them, the data, and its path up to some date. Particles that take in observations as
    beliefs have weights that vary with their parameters alone, so far fewer are enough.

    `begin` and `absorb` use no random numbers. Every observation counts in full.
    """

    @property
    def least_dates(self) -> int:
        """Of a series on which it is used."""

    @property
    def starts_from_chain(self) -> bool:
        """Whether particles begin as MCMC draws, since tempering would take hundreds of stages."""

    def begin(self, state: State, data: Data, hyper: Hyper) -> Belief: ...

    def absorb(self, belief: Belief, data: Data, hyper: Hyper) -> tuple[Belief, Scalar]:
        """Extend a belief of `n - 1` dates to `n`, and give the log predictive density. That is
        NaN if it cannot, and then the state must be completed, and advanced in the plain way."""

    def complete(
        self, key: PRNGKeyArray, state: State, belief: Belief, data: Data, hyper: Hyper
    ) -> State:
        """The state that the belief began from, with a draw of all that it has summed out."""

    def forecast(
        self, key: PRNGKeyArray, belief: Belief, data: Data, hyper: Hyper, horizon: int
    ) -> Future: ...

    def regimes_now(self, belief: Belief) -> dict[str, Float[Array, " 2+2*states"]]:
        """For each chain of lasting regimes, the probabilities of a break on the last date, of a
        recent one, of the regime of each rank, and of each state."""
