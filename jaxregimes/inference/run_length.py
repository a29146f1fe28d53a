"""The default length of an MCMC run: doubled until it meets its target or its budget ends."""

from collections.abc import Callable

from jaxregimes.inference import mcmc
from jaxregimes.inference.posterior import Posterior
from jaxregimes.protocol import Data, Model
from jaxregimes.runtime.progress import Advance

_LARGEST_BUDGET = 16
_BUDGET_DATES = 16_000


def default_budget(observations: int) -> int:
    """How many times its first length a run may grow to. Sweeps cost more in a longer series, so
    it gets fewer. Counting sweeps and not seconds lets a seed give one result on any machine."""
    affordable = min(max(_BUDGET_DATES // observations, 1), _LARGEST_BUDGET)
    return 2 ** (affordable.bit_length() - 1)


def lengthen(
    model: Model,
    jobs: list[mcmc.Job],
    posteriors: list[Posterior],
    budget: int | None,
    needs_more: Callable[[Model, Posterior, Data], bool],
    advance: Advance,
) -> list[Posterior]:
    """Each job goes on for as long as it alone needs, and records that in its settings."""
    posteriors, factor = list(posteriors), 1
    for job, posterior in zip(jobs, posteriors, strict=True):
        posterior.settings["budget"] = budget or default_budget(int(job.data.n))
    going = list(range(len(jobs)))
    while True:
        for i in going:
            posteriors[i].settings["lengthened"] = factor
        factor *= 2
        going = [i for i in going if factor <= posteriors[i].settings["budget"]]
        going = [i for i in going if needs_more(model, posteriors[i], jobs[i].data)]
        if not going:
            return posteriors
        longer = mcmc.double_runs(
            model, [jobs[i] for i in going], [posteriors[i] for i in going], advance
        )
        for i, posterior in zip(going, longer, strict=True):
            posteriors[i] = posterior
