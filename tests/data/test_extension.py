"""However a series is cut into a fit and updates, it ends as the data of one fit on everything."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxregimes as rg
from tests.support.records import extend, record_of

WHOLE = pd.Series([1.0, 2, 4, 8, 16], pd.date_range("2020", periods=5, freq="QS"), name="y")
OLD = WHOLE[:3]
RAMP = np.arange(60.0) + 0.1 * np.random.default_rng(0).normal(size=60)
CALENDARS = {
    "bare": None,
    "positions": pd.RangeIndex(90),
    "years": pd.RangeIndex(1900, 1990),
    "months": pd.date_range("2000", periods=90, freq="MS"),
    "quarters": pd.period_range("2000", periods=90, freq="Q"),
    "weeks": pd.date_range("2000", periods=90, freq="W"),
    "weekdays": pd.bdate_range("2000", periods=90),
    "days": pd.date_range("2000", periods=90, tz="Europe/Paris"),
    "hours": pd.date_range("2000", periods=90, freq="h"),
}


def with_gaps(rng, columns):
    values = 50 * np.exp(0.02 * rng.normal(size=(90, columns)).cumsum(axis=0))
    values[rng.random(values.shape) < rng.choice([0, 0.05, 0.25])] = np.nan
    values[: rng.integers(3)] = np.nan
    for first in rng.integers(35, 90, rng.integers(3)):  # some are too long for holidays
        values[first : first + rng.integers(1, 12)] = np.nan
    return values


def pieces(rng, values, labelled):
    """Rows of each update. Unlabelled ones that overlap do so by enough values to show it."""
    ends = np.unique([*rng.integers(30, 90, rng.integers(1, 6)), 90])
    ends = np.unique([*ends, *(ends[ends < 90] + 1)]) if rng.random() < 0.5 else ends
    for last, end in itertools.pairwise(ends):
        known = np.flatnonzero(np.isfinite(values[:last]).all(axis=1))
        some = last - rng.integers(1, 20) if labelled else known[-rng.integers(5, 10)]
        yield ends[0], slice(rng.choice([0, last, last, some]), end)


@pytest.mark.parametrize("from_file", [False, True], ids=["python", "file"])
@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("seeds", [4, pytest.param(40, marks=pytest.mark.extended)])
@pytest.mark.filterwarnings("error", "ignore:The observations are unevenly spaced")
def test_any_cut_gives_the_data_of_one_fit(calendar, from_file, seeds):
    index = CALENDARS[calendar]
    for seed in range(seeds):
        rng = np.random.default_rng([seed, from_file, len(calendar)])
        name = ["none", "diff", "log", "log-diff"][seed % 4]
        model = [rg.ARMA(0, 0), rg.Segments(), rg.SwitchingVAR()][rng.choice(3, p=[0.4, 0.4, 0.2])]
        values = with_gaps(rng, 1 + model.several)
        holidays = rng.choice(["span", "gaps"]).item() if from_file else None
        x = None if model.several or rng.random() < 0.6 else rng.normal(size=(90, 1))

        def part(rows, values=values, several=model.several):
            table = pd.DataFrame(values[rows], None if index is None else index[rows])
            table = table.rename(columns=str) if several else table[0]
            return table.to_numpy() if index is None and not from_file else table

        def regressors(rows, x=x):
            return None if x is None else x[rows]

        def fitted(rows, model=model, name=name, holidays=holidays):
            y, exog = part(rows), regressors(rows)
            if from_file and exog is not None:
                exog = pd.DataFrame(exog, y.index)
            return record_of(y, model, name, exog, holidays)

        record, whole = None, fitted(slice(90))
        for first, rows in pieces(rng, values, index is not None):
            record = record or fitted(slice(first))
            if not from_file:
                record = record.extended(part(rows), regressors(rows))
                continue
            try:
                record = record.extended_by_levels(part(rows), regressors(rows), name, holidays)
            except rg.InputError as error:  # one of several series ended on a holiday
                assert model.several and "does not know its last level" in str(error)
                rows = slice(rows.stop)
                record = record.extended_by_levels(part(rows), regressors(rows), name, holidays)
        note = f"seed {seed}"
        assert list(record.series.index) == list(whole.series.index), note
        np.testing.assert_allclose(record.series, whole.series, 1e-9, 1e-9, err_msg=note)
        assert list(record.blanks) == list(whole.blanks), note
        assert record.memory.transform == whole.memory.transform, note
        levels = (np.array(own.memory.last_level, float) for own in (record, whole))
        np.testing.assert_allclose(*levels, 1e-12, err_msg=note)
        if x is not None:
            rows = len(whole.series)
            np.testing.assert_array_equal(record.exog[:rows], whole.exog[:rows], note)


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


@pytest.mark.parametrize(
    ("new", "cause"),
    [
        (RAMP + (np.arange(60) == 20), "disagree with the fit at 20"),
        ((RAMP + (np.arange(60) == 49))[40:], "disagree with the fit at 49"),
        (RAMP.round(2), "revis"),
        (1.1 * RAMP, "revis"),
        (RAMP[49:], "equals the last one"),
    ],
)
def test_undated_values_that_revise_or_may_repeat_are_refused(new, cause):
    with pytest.raises(rg.InputError, match=cause):
        extend(RAMP[:50], new)


def test_a_revised_copy_of_mostly_zeros_is_refused():
    y = np.isin(np.arange(60), [5, 17, 30, 44]) * 1.0
    with pytest.raises(rg.InputError, match="revis"):
        extend(y[:50], y + (np.arange(60) == 8))


def test_a_copy_of_mostly_zeros_is_lined_up_by_its_positions():
    y = pd.Series(np.isin(np.arange(60), [17, 30]) * 1.0)
    pd.testing.assert_series_equal(extend(y[10:50], y), y[10:], check_index_type=False)


def test_an_out_of_date_copy_adds_nothing():
    assert len(extend(RAMP[:50], RAMP[:45])) == 50


@pytest.mark.parametrize("kind", ["counts", "flags", "steps", "cycle", "ticks"])
def test_fresh_values_that_tie_with_old_ones_are_all_taken(kind):
    rng = np.random.default_rng(1)
    for _ in range(40):
        y = {
            "counts": rng.poisson(2, 260),
            "flags": rng.random(260) < 0.1,
            "steps": (rng.random(260) < 0.05).cumsum() / 4,
            "cycle": np.arange(260) % 7,
            "ticks": 100 + rng.integers(-2, 3, 260).cumsum() / 100,
        }[kind].astype(float)
        end = 200 + rng.integers(1, 60)
        np.testing.assert_array_equal(extend(y[:200], y[200:end]), y[:end])


def test_a_week_with_no_row_is_a_gap_as_in_a_fit():
    y = pd.Series(RAMP, CALENDARS["weeks"][:60]).drop(CALENDARS["weeks"][50])
    pd.testing.assert_series_equal(extend(y[:50], y[50:]), record_of(y).series, check_freq=False)


def test_skipped_days_earn_a_warning_but_weekends_and_known_blanks_do_not():
    days = CALENDARS["weekdays"][:60]
    y = pd.Series(RAMP, days)
    for new, count in ((y[51:], 1), (y[50:].drop(days[52:55]), 3)):
        with pytest.warns(UserWarning, match=rf"skip {count} day\(s\)"):
            extend(y[:50], new)
    with warnings.catch_warnings(action="error"):
        assert days[50].day_name() == "Monday"
        extend(y[:50], y[50:51])
        extend(y[:51].where(days[:51] != days[50]), y[51:])


def test_blank_dates_that_hold_future_regressors_take_the_next_values():
    y = np.where(np.arange(52) < 50, RAMP[:52], np.nan)
    record = record_of(y, exog=np.cos(RAMP[:52])).extended(RAMP[50])
    np.testing.assert_array_equal(record.series, RAMP[:51])


def test_a_files_levels_may_be_rebased_but_not_revised():
    levels = pd.Series(100 + RAMP, CALENDARS["months"][:60])
    record = record_of(levels[:50], transform="log-diff", holidays="span")
    rebased = record.extended_by_levels(2 * levels[45:], None, "log-diff", "span")
    np.testing.assert_allclose(rebased.series, 100 * np.log(levels).diff()[1:])
    assert rebased.memory.last_level == 2 * levels.iloc[-1]
    for first in (45, 49):
        revised = (levels + (np.arange(60) == 49))[first:]
        with pytest.raises(rg.InputError, match="revision"):
            record.extended_by_levels(revised, None, "log-diff", "span")
