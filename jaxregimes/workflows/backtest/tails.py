"""The breaches of a backtest's value-at-risk, and its rejected tests in words."""

import numpy as np
import pandas as pd

from jaxregimes.errors import printable

REJECTED = 0.05


def breaches(rows: pd.DataFrame, level: float) -> np.ndarray:
    """A count can equal its VaR, and is then a breach as often as makes the rate right."""
    limit = rows[f"value_at_risk_{level:g}"]
    tied = (rows["actual"] == limit) & (rows["pit"] < level)
    return ((rows["actual"] < limit) | tied).to_numpy()


def rejections(risk: pd.DataFrame) -> list[str]:
    """A line for each, from the rows of one horizon, whose index ends in the level."""
    lines = []
    for (*names, level), row in risk.iterrows():
        owner, share = printable(", ".join(names[::-1])), f"{100 * level:g}%"
        if (p_value := row["kupiec_p_value"]) < REJECTED:
            lines.append(
                f"  {owner}: coverage of the {share} value-at-risk is rejected, with breaches on "
                f"{row['hit_rate']:.2%} of the dates ({_p(p_value)})."
            )
        elif (p_value := row["christoffersen_p_value"]) < REJECTED:
            lines.append(
                f"  {owner}: conditional coverage of the {share} value-at-risk is rejected, as its "
                f"breaches cluster ({_p(p_value)})."
            )
        if (p_value := row["shortfall_p_value"]) < REJECTED:
            lines.append(
                f"  {owner}: the {share} expected shortfall is rejected by the size of the "
                f"breaches ({_p(p_value)})."
            )
    return lines


def _p(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
