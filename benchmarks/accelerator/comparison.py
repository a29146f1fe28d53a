"""Whether two runs of one sampler agree within Monte Carlo error.

Chains, and groups of particles, are independent copies of one random procedure. So their spread
gives an honest error even for a run too short to converge, and the runs can be short.
"""

import numpy as np
from scipy import stats

LEVEL = 1e-5  # of each test; a whole check makes about a thousand
EVIDENCE = "log evidence"
# However noisy the runs, a larger gap is wrong: in posterior sd, and in log points.
_LARGEST_GAP, _LARGEST_EVIDENCE_GAP = 0.6, 1.0


def compare(found, reference):
    """Each is a quantity's draws by name, with a row for each independent copy."""
    if found.keys() != reference.keys():
        return False, {"differing quantities": sorted(found.keys() ^ reference.keys())}
    tests = {}
    for name in reference:
        both = np.array([found[name], reference[name]], float)
        if not np.isfinite(both).all():
            return False, {"not finite": name}
        if name == EVIDENCE:
            tests[name] = _gap(both, _LARGEST_EVIDENCE_GAP)
        else:
            scores = _normal_scores(both)
            tests[name] = _gap(scores, _LARGEST_GAP)
            tests[f"spread of {name}"] = _gap(np.abs(scores), _LARGEST_GAP)
    worst = max(tests, key=lambda name: tests[name][0] / tests[name][1])
    gap, tolerance = tests[worst]
    return gap <= tolerance, {"worst": worst, "gap": gap, "tolerance": tolerance}


def _normal_scores(draws):
    """Ranks tame heavy tails. Values that differ only by float32's rounding count as ties."""
    fraction, exponent = np.frexp(draws)
    ranks = stats.rankdata(np.ldexp(fraction.round(5), exponent)).reshape(draws.shape)
    return stats.norm.ppf((ranks - 0.5) / draws.size)


def _gap(both, largest):
    means = both.reshape(*both.shape[:2], -1).mean(axis=2)
    copies = means.shape[1]
    error = np.sqrt(means.var(axis=1, ddof=1).sum() / copies)
    tolerance = np.clip(stats.t.isf(LEVEL / 2, 2 * copies - 2) * error, 1e-9, largest)
    return float(abs(means[0].mean() - means[1].mean())), float(tolerance)
