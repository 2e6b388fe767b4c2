"""A lag never bridges a missing period, runs into another unit, or looks the wrong way."""

import numpy as np
import pandas as pd
import pytest

import gelkit as gk
from gelkit._model.formula import Design

ROWS = 120
D = pd.DataFrame(np.random.default_rng(2).normal(size=(ROWS, 2)), columns=["y", "x"])
QUARTERS = pd.period_range("1980Q1", periods=ROWS, freq="Q")
MONTHS = pd.date_range("1980", periods=ROWS, freq="MS")
WEEKS = pd.date_range("2019-06-07", periods=ROWS, freq="W-FRI")
TRADING_DAYS = pd.bdate_range("2020", periods=ROWS + 7).delete([10, 33, 60, 61, 62, 63, 64])

CALENDARS = {
    "years": pd.Index(range(1900, 1900 + ROWS)),
    "every fifth year": pd.Index(range(1400, 2000, 5)),
    "quarters": QUARTERS,
    "quarters as text": QUARTERS.astype(str),
    "quarter first": QUARTERS.strftime("Q%q %Y"),
    "quarter after a colon": QUARTERS.strftime("%Y:%q"),
    "packed quarters": pd.Index(QUARTERS.year * 10 + QUARTERS.quarter),
    "decimal years": pd.Index(1980 + np.arange(ROWS) / 4),
    "months": MONTHS,
    "months in London": MONTHS.tz_localize("Europe/London").tz_convert("UTC"),
    "last trading days": pd.date_range("1980", periods=ROWS, freq="BME"),
    "date objects": pd.Index(MONTHS.date),
    "months as text": MONTHS.strftime("%YM%m"),
    "months by name": MONTHS.strftime("%b %Y"),
    "day first": MONTHS.strftime("%d/%m/%Y"),
    "packed months": pd.Index(MONTHS.year * 100 + MONTHS.month),
    "weeks": WEEKS,
    "weeks with holidays": WEEKS - pd.to_timedelta(1 * (np.arange(ROWS) % 9 == 0), unit="D"),
    "weekly periods": WEEKS.to_period("W"),
    "weeks as text": WEEKS.strftime("%Y-%m-%d"),
    "numbered weeks": WEEKS.strftime("%G-W%V"),
    "all days": pd.date_range("2020", periods=ROWS),
    "year and quarter": pd.MultiIndex.from_arrays([QUARTERS.year, QUARTERS.quarter], names=["year", "quarter"]),
    "year and Q": pd.MultiIndex.from_arrays([QUARTERS.year, QUARTERS.strftime("Q%q")], names=["year", "quarter"]),
    "year and month": pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month], names=["year", "month"]),
}


def lagged(frame, formula="y ~ lag(x, 1)"):
    return Design.of(formula, frame, None).data["x"].iloc[:, 1]


def in_columns(labels):
    if labels.nlevels > 1:
        return D.set_axis(labels).reset_index()
    return D.assign(date=labels)


@pytest.mark.parametrize("as_columns", [False, True], ids=["index", "columns"])
@pytest.mark.parametrize("labels", CALENDARS.values(), ids=CALENDARS)
def test_a_calendar_may_be_lagged_unless_it_skips_a_period(labels, as_columns):
    frame = in_columns(labels) if as_columns else D.set_axis(labels)
    np.testing.assert_array_equal(lagged(frame), D.x[:-1])
    holed = frame[np.arange(ROWS) != 50]
    holed = holed.reset_index(drop=True) if as_columns else holed
    assert len(lagged(holed, "y ~ x")) == ROWS - 1
    with pytest.raises(gk.InputError, match="jump from"):
        lagged(holed)


@pytest.mark.parametrize(
    "labels",
    [
        TRADING_DAYS,
        TRADING_DAYS.to_period("D"),
        TRADING_DAYS.strftime("%m/%d/%Y"),
        TRADING_DAYS.strftime("%Y%m%d").astype(int),
        (TRADING_DAYS - pd.Timestamp("1960")).days,
        TRADING_DAYS[:20].repeat(6) + pd.to_timedelta(np.tile(np.arange(10, 16), 20), unit="h"),
    ],
)
def test_trading_days_may_be_lagged(labels):
    for frame in (D.set_axis(labels), in_columns(labels)):
        np.testing.assert_array_equal(lagged(frame), D.x[:-1])


@pytest.mark.parametrize("formula", ["diff(y) ~ x", "y ~ x.shift(1)", "y ~ [x ~ center(lag(x, 2))]"])
def test_every_kind_of_lag_is_checked(formula):
    with pytest.raises(gk.InputError, match="jump from 1980Q2 to 1980Q4"):
        lagged(D.set_axis(QUARTERS).drop(QUARTERS[2]), formula)


def test_dates_in_one_level_of_an_index_are_checked():
    for other in (["us"] * ROWS, QUARTERS.year):
        with pytest.raises(gk.InputError, match="jump from"):
            lagged(D.set_axis(pd.MultiIndex.from_arrays([other, QUARTERS]))[np.arange(ROWS) != 50])


def test_new_rows_must_follow_without_a_gap():
    for frame in (D.set_axis(QUARTERS), in_columns(CALENDARS["year and quarter"])):
        with pytest.raises(gk.InputError, match="jump from"):
            Design.of("y ~ lag(x, 1)", frame[:50], None).on(frame[51:], None, after_own=True)


@pytest.mark.parametrize(
    "times",
    [
        {"year": np.tile(np.arange(1980, 2020), 3)},
        {"Year": np.repeat(np.arange(1980, 2020), 3)},
        {"fyear": np.r_[1950:2020, 1970:2020], "t": np.arange(ROWS)},
        {"period": np.tile([1, 2], 60)},
        {"time": np.tile(np.arange(30), 4)},
        {"when": np.tile(MONTHS[:40], 3)},
        {"when": np.repeat(MONTHS[:40], 3)},
        {"obs": np.tile(QUARTERS[:40].astype(str), 3)},
        {"year": np.tile(QUARTERS.year[:40], 3), "quarter": QUARTERS.quarter},
        {"year": 1980, "month": MONTHS.month},
        {"quarter": np.tile(np.arange(40), 3)},
        {"period": [f"t{i}" for i in range(40)] * 3},
    ],
)
def test_stacked_units_are_not_lagged(times):
    assert len(lagged(D.assign(**times), "y ~ x")) == ROWS
    with pytest.raises(gk.InputError, match=r"stacked units \(a panel\)"):
        lagged(D.assign(**times))


def test_a_lag_within_units_may_be_written_out():
    frame = D.assign(firm=np.repeat([1, 2, 3], 40), year=np.tile(np.arange(1980, 2020), 3))
    got = lagged(frame, "y ~ I(x.groupby(firm).shift(1).fillna(0))")
    np.testing.assert_array_equal(got, D.x.shift(1).mask(D.index % 40 == 0, 0))


@pytest.mark.parametrize("name", ["years", "months", "quarters as text", "year and quarter"])
def test_rows_that_run_newest_first_are_not_lagged(name):
    with pytest.raises(gk.InputError, match="newest first"):
        lagged(in_columns(CALENDARS[name][::-1]))


@pytest.mark.parametrize(
    "times",
    [
        {"year": MONTHS.year, "date": MONTHS},
        {"year": MONTHS.year, "quarter": MONTHS.quarter, "month": MONTHS.strftime("%b")},
        {"year": QUARTERS.year, "period": QUARTERS.quarter, "q": D.x.mask(D.index == 9)},
        {"date": TRADING_DAYS[:40].repeat(3), "time": ["09:00", "12:00", "15:00"] * 40},
    ],
)
def test_a_year_or_a_day_repeats_in_one_series(times):
    np.testing.assert_array_equal(lagged(D.assign(**times)), D.x[:-1])
