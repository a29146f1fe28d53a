"""A model that is a set of options, and holds the parts that those options choose."""

from abc import abstractmethod
from functools import partial
from typing import Any

from jaxtyping import Array, Float

from jaxregimes.protocol import Hyper, Model, delegate

_assembled = partial(delegate, "assembly")


class Composed(Model):
    """Subclasses check their options and put `assembly` together. It does all the work."""

    @property
    @abstractmethod
    def assembly(self) -> Any:
        """A `Model` made of parts."""

    def program(
        self,
        y: Float[Array, " dates"] | None = None,
        n: int = 100,
        hyper: Hyper = None,
        exog: Float[Array, "dates columns"] | None = None,
    ) -> None:
        regressors = {} if exog is None else {"exog": exog}
        self.assembly.program(y, n, hyper, **regressors)

    lags = _assembled(Model.lags)
    min_observations = _assembled(Model.min_observations)
    exog_names = _assembled(Model.exog_names)
    exposure_names = _assembled(Model.exposure_names)
    response_group = _assembled(Model.response_group)
    recession_parameter = _assembled(Model.recession_parameter)
    main_paths = _assembled(Model.main_paths)
    filter = _assembled(Model.filter)
    essentials = _assembled(Model.essentials)
    searches = _assembled(Model.searches)
    leaps = _assembled(Model.leaps)
    responses = _assembled(Model.responses)
    check_values = _assembled(Model.check_values)
    caution = _assembled(Model.caution)
    hyperparameters = _assembled(Model.hyperparameters)
    hyperparameters_at = _assembled(Model.hyperparameters_at)
    sites = _assembled(Model.sites)
    draw_prior = _assembled(Model.draw_prior)
    start = _assembled(Model.start)
    log_likelihood = _assembled(Model.log_likelihood)
    sweep = _assembled(Model.sweep)
    candidates = _assembled(Model.candidates)
    loosened = _assembled(Model.loosened)
    propose = _assembled(Model.propose)
    guide = _assembled(Model.guide)
    move_gaps = _assembled(Model.move_gaps)
    advance = _assembled(Model.advance)
    describe = _assembled(Model.describe)
    one_step = _assembled(Model.one_step)
    forecast = _assembled(Model.forecast)
    shocked = _assembled(Model.shocked)
