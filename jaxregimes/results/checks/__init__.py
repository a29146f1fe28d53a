"""Whether the model suits the series: residuals, tests of them, and what would mend it."""
