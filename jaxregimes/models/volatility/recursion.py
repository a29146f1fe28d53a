"""The part of a volatility model that gives each date's variance from the dates before it."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.kernels.numerics.forms import Form
from jaxregimes.kernels.numerics.recursions import tabulate
from jaxregimes.protocol import Count, Data, Description, Hyper, Scalar, Values

Sites = dict[str, Any]


class Step(NamedTuple):
    log_density: Scalar
    variance: Scalar  # of the predictive
    error: Scalar


class Recursion(ABC):
    """Hyper must have the fields `units` and `terms_scale`. The variances that it gives include
    that of the rounding."""

    form: ClassVar[Form | None] = None  # of `absorb`, in its memory
    switches: ClassVar[bool] = False  # whether it has `regimes`

    @abstractmethod
    def hyperparameters(self, y: Values | None) -> Hyper: ...

    @abstractmethod
    def laws(self, hyper: Hyper) -> dict[str, Any]:
        """The independent priors of the program's sites."""

    @abstractmethod
    def guess(self) -> Sites:
        """Sites' values typical of returns, for the search for a start to begin from."""

    @abstractmethod
    def prepare(self, sites: Sites, hyper: Hyper) -> tuple[Sites, Array]:
        """What the recursion needs, `degrees` among it, and its first memory."""

    @abstractmethod
    def absorb(
        self, values: Sites, memory: Array, t: Array, error: Scalar
    ) -> tuple[Array, Step]: ...

    @abstractmethod
    def draw_variance(self, values: Sites, memory: Array, t: Array, uniform: Scalar) -> Scalar: ...

    @abstractmethod
    def variance_law(self, values: Sites, memory: Array, t: Array) -> tuple[Array, Array]:
        """The probabilities and the logs of the variances that date t may have."""

    @abstractmethod
    def report(self, sites: Sites, hyper: Hyper) -> dict[str, Scalar]:
        """Named parameters in the data's units, beside those of the mean."""

    def regimes(
        self, key: PRNGKeyArray, sites: Sites, hyper: Hyper, errors: Array, data: Data
    ) -> Description:
        """A path of its regimes given these errors, and their parameters."""
        raise NotImplementedError

    def absorb_all(
        self, values: Sites, memory: Array, errors: Array, n: Count | int
    ) -> tuple[Array, Step]:
        """The first `n` dates in turn. A model may know a faster way."""

        def step(t: Array, memory: Array) -> tuple[Array, Array]:
            memory, found = self.absorb(values, memory, t, errors[t])
            return memory, jnp.stack([found.log_density, found.variance])

        memory, table = tabulate(step, memory, n, jnp.ones((len(errors), 2)), self.form)
        return memory, Step(table[:, 0], table[:, 1], errors)

    def information(self, steps: Step, slopes: Step, powers: Array) -> Float[Array, "size size"]:
        """The outer product of the scores, which suits a model that expects outliers."""
        return gram(slopes.log_density, powers)


def gram(
    rows: Float[Array, "dates size"], weights: Float[Array, " dates"]
) -> Float[Array, "size size"]:
    return (rows * weights[:, None]).T @ rows
