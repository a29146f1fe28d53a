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


def three_seeds(model, y, **options):
    return {f"seed {seed}": (model, y, options | {"seed": seed}) for seed in range(3)}


def levels():
    table = rg.read_table(data_file("fred_qd.csv"))
    names = np.random.default_rng(0).permutation(list(table))[:12]
    return {name: (ARMA, table[name].dropna(), {}) for name in names}


def t_bill():
    """Held to its first length, which takes over ten processor minutes a seed."""
    y = rg.read_series(data_file("us_tbill_3m.csv")).loc["1947-08":"2002-12"]
    return three_seeds(rg.SparseChangePointARMA(), y, method="smc", budget=1)


CASES = {
    "step": lambda: three_seeds(ARMA, late_step()),
    "slopes": lambda: three_seeds(ARMA, three_slopes()),
    "gdp": lambda: three_seeds(rg.InfiniteARMA(innovations="t"), fred("fred_qd")["GDPC1"].dropna()),
    "inflation": lambda: three_seeds(ARMA, 12 * growth("us_pce_price.csv")),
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
