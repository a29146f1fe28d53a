"""From the options that the switching ARMA models share to the parts that they stand for."""

from collections.abc import Callable
from typing import Any

from jaxregimes.distributions.sticky_hdp import StickyHDPHyper
from jaxregimes.errors import InputError, check_flag
from jaxregimes.models.arma.prior import ARMA_PRESETS, ARMAPrior
from jaxregimes.models.arma.splits import RegimeSplits
from jaxregimes.models.arma.switching import SwitchingARMA
from jaxregimes.models.core.chains import Chain, TransitionHyper
from jaxregimes.models.parts.covariates import Covariates
from jaxregimes.models.parts.error_laws import error_law
from jaxregimes.models.parts.layout import build_layout, hashable_switching, names_in
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.models.parts.options import MAX_REGRESSORS, check_arma_options, with_regressors
from jaxregimes.models.parts.priors import (
    StickyPrior,
    TransitionPrior,
    choose_prior,
    gather,
    settle,
)
from jaxregimes.models.parts.seasons.model import with_time_terms
from jaxregimes.models.parts.seasons.terms import SEASON, TREND, TimeTerms
from jaxregimes.models.parts.transitions import (
    CoupledTransitions,
    CovariateTransitions,
    FixedTransitions,
)
from jaxregimes.protocol import Hyper, Model

# The prior of a chain for which the user gives none, from the series' length.
UsualPrior = Callable[[int], StickyPrior | TransitionPrior | None]


def check_options(model: Any) -> None:
    check_arma_options(model)
    check_flag("switching_exog", model.switching_exog)
    if model.switching != "joint":
        settle(model, switching=hashable_switching(model.switching))
    model.hyperparameters()


def bind_exog(model: Any, names: tuple[str, ...]) -> Model:
    bound = with_regressors(model, names)
    layout = getattr(bound.assembly, "inner", bound.assembly).layout
    if idle := set(range(len(layout.groups))) - {*layout.term_owners, layout.variance_owner}:
        raise InputError(f"The group {layout.groups[idle.pop()]!r} needs regressors: give exog.")
    return bound


def assemble(
    model: Any, chain: Chain, usual_prior: UsualPrior, splits: RegimeSplits | None = None
) -> Model:
    prior = choose_prior(model.prior, ARMAPrior, ARMA_PRESETS)
    terms, columns = _time_terms(model, chain), model.regressors or ()
    covariates = Covariates(terms.regressors + columns, model.transition_covariates)
    mean = MeanEquation(model.p, model.q, terms.coefficient_names(columns))
    layout = build_layout(
        model.switching,
        mean.names,
        mean.exog[len(terms.regressors) :],
        model.switching_exog,
        terms.wave_names if terms.season_switches else None,
    )

    def chain_numbers(number: int, length: int) -> Hyper:
        if (usual := usual_prior(length)) is None:
            return ()
        field = "mean_chain" if number in layout.blocks else "variance_chain"
        given = getattr(prior, field) or usual
        if not isinstance(given, type(usual)):
            raise InputError(
                f"The prior's {field} must be a {type(usual).__name__} for "
                f"{type(model).__name__}, not {given!r}."
            )
        return gather(StickyHDPHyper if isinstance(given, StickyPrior) else TransitionHyper, given)

    transitions = FixedTransitions()
    if model.coupling:
        transitions = CoupledTransitions(model.coupling)
    elif covariates.others:
        transitions = CovariateTransitions(covariates.others, prior.slope_scale, chain.states)
    inner = SwitchingARMA(
        mean.owned_by(layout.term_owners),
        layout,
        chain,
        transitions,
        error_law(model.innovations, prior.degrees_mean),
        covariates,
        prior,
        chain_numbers,
        splits,
    )
    return with_time_terms(inner, terms, columns + model.transition_covariates)


def _time_terms(model: Any, chain: Chain) -> TimeTerms:
    """The trend switches with the mean, and the season only where it is named."""
    with_mean = isinstance(model.switching, str) and chain.states > 1
    terms = TimeTerms(
        model.trend,
        model.season,
        model.trend and (with_mean or names_in(model.switching, TREND)),
        model.season is not None and names_in(model.switching, SEASON),
    )
    if len(terms.regressors) > MAX_REGRESSORS:
        raise InputError(
            f"That season has {len(terms.waves)} terms, and at most {MAX_REGRESSORS} can switch. "
            "Leave it out of switching, or give fewer periods."
        )
    return terms
