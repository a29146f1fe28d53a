"""A vector autoregression whose parameters switch."""
