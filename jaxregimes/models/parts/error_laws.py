"""The law of a regression's errors. A state holds its one parameter, or None, as `degrees`."""

import math
from dataclasses import dataclass
from typing import Any

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxregimes.kernels.regression import student_t
from jaxregimes.protocol import Data, Scalar
from jaxregimes.runtime.lazy import lazy

numpyro = lazy("numpyro")
dist = lazy("numpyro.distributions")


@dataclass(frozen=True)
class NormalErrors:
    def program(self) -> None:
        return None

    def sites(self, degrees: None) -> dict[str, Array]:
        return {}

    def report(self, degrees: None) -> dict[str, Array]:
        return {}

    def draw_prior(self, key: PRNGKeyArray) -> None:
        return None

    def start(self, uniform: Scalar) -> None:
        return None

    def update(
        self, key: PRNGKeyArray, degrees: None, squares: Array, data: Data
    ) -> tuple[None, Data]:
        return None, data


@dataclass(frozen=True)
class StudentErrors:
    """Of unit variance, with degrees of freedom of 2 + an exponential of mean `degrees_mean`."""

    degrees_mean: float

    def program(self) -> Scalar:
        return 2 + numpyro.sample("excess_degrees", dist.Exponential(1 / self.degrees_mean))

    def sites(self, degrees: Scalar) -> dict[str, Array]:
        return {"excess_degrees": degrees - 2}

    def report(self, degrees: Scalar) -> dict[str, Array]:
        return {"degrees_of_freedom": degrees[None]}

    def draw_prior(self, key: PRNGKeyArray) -> Scalar:
        return 2 + self.degrees_mean * jax.random.exponential(key)

    def start(self, uniform: Scalar) -> Scalar:
        return 3 + 8 * uniform

    def update(
        self, key: PRNGKeyArray, degrees: Scalar, squares: Float[Array, " capacity"], data: Data
    ) -> tuple[Scalar, Data]:
        """Move the degrees of freedom given the squared standardised errors, then draw the scales
        that make the errors normal for the rest of a sweep."""
        (degrees_key, scales_key), columns = jax.random.split(key), math.prod(data.y.shape[1:])
        degrees = student_t.update_degrees(
            degrees_key, degrees, squares, data.powers, self.degrees_mean, columns
        )
        scales = student_t.draw_scales(scales_key, squares, data.powers, degrees, columns=columns)
        return degrees, data._replace(scales=scales)


ErrorLaw = Any  # either of the above


def error_law(innovations: str, degrees_mean: float) -> ErrorLaw:
    return NormalErrors() if innovations == "normal" else StudentErrors(degrees_mean)
