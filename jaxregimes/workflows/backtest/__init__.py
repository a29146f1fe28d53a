"""Out-of-sample forecasts: walking a model through a series, and comparing the records."""
