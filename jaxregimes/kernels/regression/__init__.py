"""The errors, coefficients and variances of regressions and ARMAs."""
