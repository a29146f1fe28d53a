"""`SparseChangePointARMA`: its options, and the parts that they stand for."""

from dataclasses import KW_ONLY, dataclass

from jaxregimes.errors import InputError, check_choice, check_integer, check_number
from jaxregimes.models.parts.composed import Composed
from jaxregimes.models.parts.options import check_arma_options, options_text, with_regressors
from jaxregimes.models.parts.priors import choose_prior, settle
from jaxregimes.models.parts.seasons.model import with_time_terms
from jaxregimes.models.parts.seasons.terms import TimeTerms
from jaxregimes.models.sparse.model import SparseARMA
from jaxregimes.models.sparse.prior import SHRINKAGES, SPARSE_PRESETS, SparsePrior
from jaxregimes.protocol import Model
from jaxregimes.waves import Season


@dataclass(frozen=True)
class SparseChangePointARMA(Composed):
    """A change-point ARMA(p, q) in which each break changes only the parameters that need it.

    Args:
        max_breaks: An upper bound; set it above the number of breaks you expect.
        shrinkage: The prior on each step: "3mn", "2mu", "spike-slab" or "normal-gamma".
        penalty: What a change must gain in log-likelihood. "bic" draws it, for each parameter and
            break, around -log(19 T); a negative number fixes it. "normal-gamma" has no penalty.
        prior: "auto", "paper" or a `SparsePrior`.
        innovations, regressors, trend, season: As in `InfiniteARMA`. The trend and each regressor's
            coefficient change only where they need to, and the season is constant.

    Examples:
        >>> fit = rg.fit(rg.SparseChangePointARMA(2, p=0, q=0), rg.datasets.load("nile"))
        >>> fit.regime_counts().idxmax().to_dict()
        {'intercept': 2, 'variance': 1}
    """

    max_breaks: int = 5
    p: int = 1
    q: int = 1
    shrinkage: str = "3mn"
    penalty: str | float = "bic"
    prior: str | SparsePrior = "auto"
    _: KW_ONLY
    innovations: str = "normal"
    regressors: tuple[str, ...] | None = None
    trend: bool = False
    season: Season = None

    name = "sparse-cp-arma"
    method = SparseARMA.method
    starts_small = True
    schedule = SparseARMA.schedule
    target_acceptance = SparseARMA.target_acceptance
    transition_covariates = ()
    coupling = 0
    __repr__ = options_text

    def __post_init__(self) -> None:
        check_arma_options(self)
        settle(self, max_breaks=check_integer("max_breaks", self.max_breaks, 1, 50))
        check_choice("shrinkage", self.shrinkage, SHRINKAGES)
        choose_prior(self.prior, SparsePrior, SPARSE_PRESETS)
        if self.penalty != "bic":
            settle(self, penalty=check_number('penalty, if not "bic",', self.penalty, -40, 0, True))
            if self.shrinkage == "normal-gamma":
                raise InputError(
                    "The normal-gamma prior has no penalty: set its gamma_shape instead."
                )

    def with_exog(self, names: tuple[str, ...]) -> Model:
        return with_regressors(self, names)

    @property
    def regime_limit(self) -> tuple[str, int]:
        return "max_breaks", self.max_breaks

    @property
    def assembly(self) -> Model:
        terms, columns = TimeTerms(self.trend, self.season, self.trend), self.regressors or ()
        inner = SparseARMA(
            self.max_breaks,
            self.p,
            self.q,
            self.shrinkage,
            self.penalty,
            self.prior,
            self.innovations,
            terms.coefficient_names(columns) if terms else columns,
        )
        return with_time_terms(inner, terms, columns)
