import jax
import numpy as np
from scipy import stats

from jaxregimes.kernels.regression.student_t import draw_scales


def test_scales_make_student_errors_standard_normal(x64):
    errors = np.random.default_rng(0).standard_t(5, 100_000) * np.sqrt(3 / 5)
    scales = jax.jit(draw_scales)(jax.random.key(0), errors**2, np.ones_like(errors), 5.0)
    assert stats.kstest(scales, stats.gamma(5 / 2, scale=2 / 3).cdf).pvalue > 1e-3
    assert stats.kstest(errors * np.sqrt(scales), stats.norm.cdf).pvalue > 1e-3
