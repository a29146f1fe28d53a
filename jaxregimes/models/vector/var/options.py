"""The Markov-switching vector autoregression (Krolzig 1997; Fox et al. 2011)."""

from dataclasses import KW_ONLY, dataclass

from jaxregimes.errors import InputError
from jaxregimes.models.parts.composed import Composed
from jaxregimes.models.parts.layout import Switching, hashable_switching
from jaxregimes.models.parts.mean_equation import check_orders
from jaxregimes.models.parts.priors import choose_prior, settle
from jaxregimes.models.parts.recurrent import Recurrent, check_regimes, regime_limit
from jaxregimes.models.vector.panel import check_columns, with_columns
from jaxregimes.models.vector.var.model import VectorAutoregression
from jaxregimes.models.vector.var.prior import VARPrior
from jaxregimes.models.vector.var.state import Owners
from jaxregimes.protocol import Schedule

_MOST_COMBINATIONS = 1000


@dataclass(frozen=True)
class SwitchingVAR(Composed):
    """Several series, each regressed on `p` lags of all, with normal errors. It takes a frame.

    Args:
        regimes: How many recur on each chain, or "infinite" to learn that, up to `max_regimes`.
            With 1 it is a plain Bayesian VAR.
        switching: "joint", for one chain; "separate", for one of the mean and one of the
            covariance; "each"; or named groups of "intercept", "ar" and "variance", as in
            {"state": ["intercept", "variance"]}. What is left out is constant.
        columns: The series to use, in order; by default all.
        prior: "auto" or a `VARPrior`.

    Examples:
        >>> fit = rg.fit(rg.SwitchingVAR(), rg.datasets.load("us_indicators"))
        >>> fit.forecast(2).mean.columns.tolist()
        ['gdp', 'consumption', 'investment', 'employment']
    """

    regimes: int | str = 2
    p: int = 1
    _: KW_ONLY
    switching: Switching = "joint"
    columns: tuple[str, ...] | None = None
    max_regimes: int = 10
    prior: str | VARPrior = "auto"

    name = "ms-var"
    several = True
    schedule = Schedule(warmup=150, draws=1000, thin=3)
    particles = 1024
    regime_limit = property(regime_limit)
    with_columns = with_columns

    def __post_init__(self) -> None:
        check_regimes(self)
        check_columns(self)
        settle(self, **check_orders(self), switching=hashable_switching(self.switching))
        inner = self.assembly
        if inner.recurrent.states ** len(inner.owners.groups) > _MOST_COMBINATIONS:
            raise InputError(
                f"The chains' regimes have over {_MOST_COMBINATIONS:,} combinations. Use fewer of "
                "either."
            )

    @property
    def assembly(self) -> VectorAutoregression:
        prior = choose_prior(self.prior, VARPrior, {"auto": VARPrior()})
        return VectorAutoregression(
            Recurrent.of(self.regimes, prior.chain, self.max_regimes),
            Owners.of("joint" if self.regimes == 1 else self.switching, self.p),
            self.p,
            self.columns or ("y1", "y2"),
            prior,
        )
