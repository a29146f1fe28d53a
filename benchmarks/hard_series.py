"""Default fits of series whose data support several stories. Name cases to run only those."""

import sys
import time
import warnings

import numpy as np

import jaxregimes as rg
from benchmarks.common import data_file, growth, report
from benchmarks.panel import fred
from tests.support.arma import late_step, three_slopes

ARMA = rg.InfiniteARMA()


def by_seed(model, y, seeds=3):
    return {f"seed {seed}": (model, y, {"seed": seed}) for seed in range(seeds)}


def levels():
    table = rg.read_table(data_file("fred_qd.csv"))
    names = np.random.default_rng(0).permutation(list(table))[:12]
    return {name: (ARMA, table[name].dropna(), {}) for name in names}


def t_bill():
    """Dufays and Rombouts (2015) find eight breaks in the variance, so twelve are allowed."""
    y = rg.read_series(data_file("us_tbill_3m.csv")).loc["1947-08":"2002-12"]
    return by_seed(rg.SparseChangePointARMA(12), y, seeds=5)


CASES = {
    "step": lambda: by_seed(ARMA, late_step()),
    "slopes": lambda: by_seed(ARMA, three_slopes()),
    "gdp": lambda: by_seed(rg.InfiniteARMA(innovations="t"), fred("fred_qd")["GDPC1"].dropna()),
    "inflation": lambda: by_seed(ARMA, 12 * growth("us_pce_price.csv")),
    "levels": levels,
    "t_bill": t_bill,
}


def converges(name, model, y, options):
    began = time.process_time()
    fit = rg.fit(model, y, **options)
    seconds, found = time.process_time() - began, fit.diagnostics
    print(
        f"    {name:<18}{seconds:7.1f} s, x{fit.settings.get('lengthened', 1):<2}",
        f"R-hat {found.r_hat:.3f}, ESS {found.ess:.0f}",
        flush=True,
    )
    return found.converged


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for case in sys.argv[1:] or CASES:
        verdicts = [converges(name, *job) for name, job in CASES[case]().items()]
        report(f"{case}: share that converged", np.mean(verdicts), at_least=1)
