import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxregimes as rg
from tests.models.volatility.test_geweke import rounded
from tests.support.data import levels
from tests.support.enumeration import all_paths, frequency_p_value, path_posterior
from tests.support.evidence import assert_covers
from tests.support.geweke import every_site, failures, geweke_z
from tests.support.likelihood import fixed

MODEL = rg.GARCH("t", asymmetric=True, regimes=2, prior=rg.GARCHPrior(0, 1))
# Ardia and others (2019): constant, arch, asymmetry and garch in each regime.
SMI = np.array([[0.2071, 0.0005, 0.2137, 0.5264], [0.0922, 0.0052, 0.1516, 0.8716]])


def at_the_estimates(y, stays):
    with jax.numpy_rank_promotion("allow"):
        state, data, hyper = fixed(MODEL, y)
        constant, arch, asymmetry, garch = SMI.T
        shares = np.column_stack(
            [arch / 2, (arch + asymmetry) / 2, garch, 1 - arch - asymmetry / 2 - garch]
        )
        moves = np.array([[stays[0], 1 - stays[0]], [1 - stays[1], stays[1]]])
        sites = {"terms": [0], "constant": constant, "shares": shares, "excess_degrees": 7.25}
        free = MODEL.assembly._unconstrain(sites | {"state_transition": moves}, hyper)
    return state._replace(free=free), data, hyper._replace(units=hyper.units._replace(rounding=0.0))


@pytest.mark.verify
def test_the_likelihood_and_the_paths_match_enumeration():
    y, paths = np.array([0.3, -2.5, 3.1, 0.2, -0.1, 1.4]), all_paths(2, 6)
    constant, arch, asymmetry, garch = SMI.T
    with jax.enable_x64(True):
        state, data, hyper = at_the_estimates(y, (0.8, 0.6))
        ours = float(jax.jit(MODEL.log_likelihood)(state, data, hyper)[:6].sum())
        seeds = jax.random.bits(jax.random.key(0), (20_000, 2), jnp.uint32)
        describe = jax.vmap(lambda seed: MODEL.describe(state._replace(seed=seed), data, hyper))
        drawn = np.asarray(jax.jit(describe)(seeds).groups["state"].path)[:, :6]
    variances = [constant + (arch + asymmetry / 2 + garch) * float(hyper.first_variance)]
    for value in y[:-1]:
        variances.append(
            constant + (arch + asymmetry * (value < 0)) * value**2 + garch * variances[-1]
        )
    table = stats.t.logpdf(y[:, None], 9.25, scale=np.sqrt(np.array(variances) * 7.25 / 9.25))
    initial, moves, fits = (
        np.log([2 / 3, 1 / 3]),
        np.log([[0.8, 0.2], [0.4, 0.6]]),
        table[np.arange(6), paths].sum(1),
    )
    priors = initial[paths[:, 0]] + moves[paths[:, :-1], paths[:, 1:]].sum(axis=1)
    assert ours == pytest.approx(special.logsumexp(priors + fits))
    assert frequency_p_value(drawn, path_posterior(paths, initial, moves, fits), 2) > 0.001


@pytest.mark.verify
def test_the_sweep_keeps_the_joint_distribution():
    prior = rg.GARCHPrior(0, 1.5, 0.5, chain=rg.TransitionPrior(3, 1))
    model = rg.GARCH(regimes=2, prior=prior, regressors="x", variance_regressors="z")
    given = {
        "hyper": rounded(model),
        "exog": np.random.default_rng(0).normal(size=(8, 2)),
        "gaps": (3,),
    }
    assert not failures(geweke_z(model, every_site, **given))
    assert failures(geweke_z(model, every_site, **given, sweep_hyper=rounded(model, 0.05)))


@pytest.mark.extended
def test_the_smi_agrees_with_ardia_and_others():
    y = levels("smi_returns.csv")
    with jax.enable_x64(True):
        logs = jax.jit(MODEL.log_likelihood)(*at_the_estimates(y, (0.9977, 0.9973)))[: len(y)]
        print(logs.sum(), logs[1:].sum())
        assert float(logs[1:].sum()) == pytest.approx(-3350.85, abs=1.5)  # they omit the first day
    fit = rg.fit(rg.GARCH("t", asymmetric=True, regimes=2), y)
    print(fit, fit.summary(), fit.forecast(2), sep="\n")
    assert fit.diagnostics.converged
    names = [f"{name}[{k}]" for k in (1, 2) for name in ("constant", "arch", "asymmetry", "garch")]
    reference = dict(zip(names, SMI.ravel(), strict=True)) | {"degrees_of_freedom": 9.25}
    assert_covers(
        fit.summary(), reference | {"stay_probability[1]": 0.9977, "stay_probability[2]": 0.9973}
    )
