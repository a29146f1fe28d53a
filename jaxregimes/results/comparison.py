"""Bayes factors between fits of the same series."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxregimes.errors import ConvergenceWarning, InputError
from jaxregimes.results.fit import Fit
from jaxregimes.runtime.floats import usual_float_errors
from jaxregimes.runtime.lazy import lazy

special = lazy("scipy.special")


@usual_float_errors
def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Each fit's log evidence, its standard error, and its probability under equal prior odds.

    Models that condition on different numbers of first observations are all made to condition on
    the largest number, so their figures here can differ from their own `log_evidence`. MCMC fits
    get their evidence from further runs, which can take longer than the fit did.

    Examples:
        >>> y = rg.datasets.load("nile")
        >>> fits = {f"ar{p}": rg.fit(rg.Segments(p=p), y) for p in (0, 3)}
        >>> rg.compare(fits)["probability"].round(1).to_dict()
        {'ar0': 1.0, 'ar3': 0.0}
    """
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(f, Fit) for f in fits.values())
    ):
        raise InputError('compare takes a dictionary of fits, such as {"arma": fit1, "ms": fit2}.')
    (first_name, first), *others = fits.items()
    for name, fit in others:
        tolerance = 1e-9 * np.nanstd(first.y.to_numpy())
        if fit.y.shape != first.y.shape or not np.allclose(fit.y, first.y, 0, tolerance, True):
            raise InputError(
                f"{name!r} and {first_name!r} were fitted to different data ({len(fit.y)} and "
                f"{len(first.y)} observations), so their evidence cannot be compared. Fit every "
                "model to the same series, dates and transform."
            )
    given = max(fit.model.lags for fit in fits.values())
    rows = [fit._evidence_given(given) for fit in fits.values()]
    table = pd.DataFrame(
        rows, pd.Index(list(fits), name="model"), ["log_evidence", "log_evidence_se"]
    )
    table["probability"] = special.softmax(table["log_evidence"].to_numpy())
    for name, fit in fits.items():
        if not fit.diagnostics.converged:
            message = f"The fit {name!r} has not converged, so its evidence may be wrong."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return table.sort_values("log_evidence", ascending=False)
