"""Studies: TOML files that name series, models, and the fits and backtests to run on them."""
