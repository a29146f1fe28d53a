"""Whether two runs of one sampler agree within Monte Carlo error.

Chains, and groups of particles, are independent copies of one random procedure. So their spread
gives an honest error even for a run too short to converge, and the runs can be short.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

LEVEL = 1e-5  # of each test; a whole check makes about a thousand
EVIDENCE = "log evidence"
# However noisy the runs, no larger gap passes: in posterior sd, and in log points.
_LARGEST_GAP, _LARGEST_EVIDENCE_GAP = 0.6, 1.0


class _Test(NamedTuple):
    gap: float
    by_chance: float  # the largest gap that Monte Carlo error explains
    tolerance: float


def compare(found, reference):
    """Gives "right", "wrong" or "too noisy", with figures. Each run is a quantity's draws by
    name, with a row for each independent copy."""
    if found.keys() != reference.keys():
        return "wrong", {"differing quantities": sorted(found.keys() ^ reference.keys())}
    tests = {}
    for name in reference:
        both = np.array([found[name], reference[name]], float)
        if not np.isfinite(both).all():
            return "wrong", {"not finite": name}
        if name == EVIDENCE:
            tests[name] = _test(both, _LARGEST_EVIDENCE_GAP)
        else:
            scores = _normal_scores(both)
            tests[name] = _test(scores, _LARGEST_GAP)
            tests[f"spread of {name}"] = _test(np.abs(scores), _LARGEST_GAP)
    worst = max(tests, key=lambda name: tests[name].gap / tests[name].tolerance)
    gap, _, tolerance = tests[worst]
    beyond_chance = any(test.gap > test.by_chance for test in tests.values())
    outcome = "right" if gap <= tolerance else "wrong" if beyond_chance else "too noisy"
    return outcome, {"worst": worst, "gap": gap, "tolerance": tolerance}


def _normal_scores(draws):
    """Ranks tame heavy tails. Values that differ only by float32's rounding count as ties."""
    fraction, exponent = np.frexp(draws)
    ranks = stats.rankdata(np.ldexp(fraction.round(5), exponent)).reshape(draws.shape)
    return stats.norm.ppf((ranks - 0.5) / draws.size)


def _test(both, largest):
    means = both.reshape(*both.shape[:2], -1).mean(axis=2)
    copies = means.shape[1]
    error = np.sqrt(means.var(axis=1, ddof=1).sum() / copies)
    by_chance = max(float(stats.t.isf(LEVEL / 2, 2 * copies - 2) * error), 1e-9)
    return _Test(float(abs(means[0].mean() - means[1].mean())), by_chance, min(by_chance, largest))
