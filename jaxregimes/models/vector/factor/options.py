"""The dynamic factor model with regime switching (Chauvet 1998; Kim and Nelson 1998)."""

from dataclasses import KW_ONLY, dataclass

from jaxregimes.errors import check_choice
from jaxregimes.models.parts.composed import Composed
from jaxregimes.models.parts.mean_equation import check_orders
from jaxregimes.models.parts.priors import choose_prior, settle
from jaxregimes.models.parts.recurrent import Recurrent
from jaxregimes.models.vector.factor.model import CommonFactor
from jaxregimes.models.vector.factor.state import FactorPrior
from jaxregimes.models.vector.panel import check_columns, with_columns
from jaxregimes.protocol import Schedule


@dataclass(frozen=True)
class SwitchingFactor(Composed):
    """Indicators that load on one factor, which switches between a low mean and a high one.

    It takes a frame of growth rates, of which the first must fall in a recession. They may start
    and end on different dates. `Fit.recession_probability` gives the answer.

    Args:
        p: The order of the factor's autoregression.
        q: That of each indicator's own part.
        innovations: "t", which keeps one extreme episode from becoming the low regime, or "normal".
        columns: The series to use, in order; by default all.
        prior: "auto" or a `FactorPrior`.

    Examples:
        >>> fit = rg.fit(rg.SwitchingFactor(p=0), rg.datasets.load("us_indicators"))
        >>> fit.recession_probability()["smoothed"][["2005-01", "2009-01"]].round(1).tolist()
        [0.0, 1.0]
    """

    p: int = 1
    _: KW_ONLY
    q: int = 1
    innovations: str = "t"
    columns: tuple[str, ...] | None = None
    prior: str | FactorPrior = "auto"

    name = "ms-factor"
    several = True
    schedule = Schedule(warmup=150, draws=500, thin=3)
    particles = 1024
    with_columns = with_columns

    def __post_init__(self) -> None:
        settle(self, **check_orders(self))
        check_choice("innovations", self.innovations, ("normal", "t"))
        check_columns(self)
        self.hyperparameters()

    def remedy(self, check: str) -> str | None:
        if self.innovations == "t" and check in ("tails", "volatility_clustering"):
            return "Use a shorter sample, or SwitchingVAR(), whose covariance switches."
        return {
            "autocorrelation": f"Use p={self.p + 1}, or q={self.q + 1} for the series' own part.",
            "seasonality": "Adjust that series for its season first.",
            "trend": "Fit that series' changes or growth, or use a shorter sample.",
            "outliers": "If it is a mistake, make it NaN.",
        }.get(check)

    @property
    def assembly(self) -> CommonFactor:
        prior = choose_prior(self.prior, FactorPrior, {"auto": FactorPrior()})
        columns, student = self.columns or ("y1", "y2"), self.innovations == "t"
        return CommonFactor(Recurrent.of(2, prior.chain), self.p, self.q, student, columns, prior)
