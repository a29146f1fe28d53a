import pandas as pd
import pytest

import jaxregimes as rg
from jaxregimes.data.extension import extend

WHOLE = pd.Series([1.0, 2, 4, 8, 16], pd.date_range("2020", periods=5, freq="QS"), name="y")
OLD = WHOLE[:3]


@pytest.mark.parametrize(
    "new", [[8, 16], WHOLE, WHOLE[2:], WHOLE[3:], WHOLE[3:].to_period("Q"), pd.Series([8, 16])]
)
def test_new_values_continue_the_series(new):
    assert extend(OLD, new).to_dict() == WHOLE.to_dict()


def test_undated_series_take_new_values_or_a_longer_copy():
    whole = WHOLE.reset_index(drop=True)
    for new in (whole[3:], whole, whole.to_numpy()[3:]):
        assert extend(whole[:3], new).to_dict() == whole.to_dict()


@pytest.mark.parametrize(
    ("new", "cause"),
    [
        (OLD, "nothing after 2020Q3"),
        (WHOLE + 0.1, "revision"),
        (WHOLE[4:], "should be for 2020Q4"),
        (pd.Series([1.0], [7]), "same kind of dates"),
    ],
)
def test_what_does_not_follow_on_is_refused(new, cause):
    with pytest.raises(rg.InputError, match=cause):
        extend(OLD, new)


def test_new_values_may_start_with_a_gap():
    assert extend(OLD, [float("nan"), 16]).isna().tolist() == [False] * 3 + [True, False]
