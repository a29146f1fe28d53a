"""Where the time of every model's default fit goes. Each runs in a process of its own, with no
compilation cache, and then again with everything compiled, for its first length."""

import os
import subprocess
import sys
import warnings

import jaxregimes as rg
from benchmarks.common import timed

ON_GDP = (
    rg.InfiniteARMA(),
    rg.ARMA(),
    rg.RandomWalk(),
    rg.MarkovSwitchingARMA(),
    rg.ChangePointARMA(),
    rg.SparseChangePointARMA(),
)
ON_RETURNS = (
    rg.ReversibleJumpHMM(),
    rg.StochasticVolatility(),
    rg.StochasticVolatility("ihmm"),
    rg.InfiniteHMM(),
    rg.GARCH(),
    rg.Multifractal(),
)
MODELS = ON_GDP + ON_RETURNS


def job(model):
    """The shortest fit has all the compilation of the default one, and next to no sampling."""
    warnings.simplefilter("ignore")
    y = rg.datasets.load("us_gdp_growth" if model in ON_GDP else "oil_returns")[-500:]
    if model.method == "mcmc":
        compiling = timed(lambda: rg.fit(model, y, warmup=0, draws=4))[1]
        fit, sampling = timed(lambda: rg.fit(model, y, budget=1))
    else:  # a group's size is compiled in
        first = timed(lambda: rg.fit(model, y))[1]
        fit, sampling = timed(lambda: rg.fit(model, y))
        compiling = first - sampling
    name, found = str(fit).partition(" on ")[0], fit.diagnostics
    print(f"  {name:<48}{compiling:>10.1f}{sampling:>10.1f}{found.r_hat:>8.2f}{found.ess:>8.0f}")


def main():
    print(f"  {'':<48} compile s  sample s   R-hat     ESS", flush=True)
    for number in range(len(MODELS)):
        line = [sys.executable, "-m", "benchmarks.defaults", str(number)]
        subprocess.run(line, env=os.environ | {"JAXREGIMES_CACHE": "0"}, check=True)


if __name__ == "__main__":
    job(MODELS[int(sys.argv[1])]) if sys.argv[1:] else main()
