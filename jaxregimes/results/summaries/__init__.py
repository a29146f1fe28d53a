"""From draws to numbers, tables and words that do not depend on the regimes' labels."""
