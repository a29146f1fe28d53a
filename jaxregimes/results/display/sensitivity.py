"""How the sparse model's findings depend on its penalty."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class PenaltySensitivity:
    """`table` holds the probability of each number of regimes: a row per (penalty, regimes) and a
    column per parameter."""

    table: pd.DataFrame

    def plot(self) -> "Figure":
        """For each parameter, stacked probabilities of its number of regimes at each penalty."""
        from jaxregimes.results.display.plots import plot_sensitivity

        return plot_sensitivity(self.table)
