"""From the options that the switching ARMA models share to the parts that they stand for."""

from collections.abc import Callable
from typing import Any

from jaxregimes.distributions.sticky_hdp import StickyHDPHyper
from jaxregimes.errors import InputError, check_flag
from jaxregimes.models.arma.prior import ARMA_PRESETS, ARMAPrior
from jaxregimes.models.arma.splits import RegimeSplits
from jaxregimes.models.arma.switching import SwitchingARMA
from jaxregimes.models.parts.arma_options import check_arma_options, with_regressors
from jaxregimes.models.parts.chains import Chain, TransitionHyper
from jaxregimes.models.parts.covariates import Covariates, term_names
from jaxregimes.models.parts.error_laws import error_law
from jaxregimes.models.parts.layout import build_layout, hashable_switching
from jaxregimes.models.parts.mean_equation import MeanEquation
from jaxregimes.models.parts.priors import (
    StickyPrior,
    TransitionPrior,
    choose_prior,
    gather,
    settle,
)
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
    layout = bound.assembly.layout
    if idle := set(range(len(layout.groups))) - {*layout.term_owners, layout.variance_owner}:
        raise InputError(f"The group {layout.groups[idle.pop()]!r} needs regressors: give exog.")
    return bound


def assemble(
    model: Any, chain: Chain, usual_prior: UsualPrior, splits: RegimeSplits | None = None
) -> SwitchingARMA:
    prior = choose_prior(model.prior, ARMAPrior, ARMA_PRESETS)
    covariates = Covariates(model.regressors or (), model.transition_covariates)
    mean = MeanEquation(model.p, model.q, term_names(covariates.regressors))
    layout = build_layout(model.switching, mean.names, mean.exog, model.switching_exog)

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
    elif covariates.of_transitions:
        transitions = CovariateTransitions(
            covariates.of_transitions, prior.slope_scale, chain.states
        )
    return SwitchingARMA(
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
