"""The spellings of dates, and which column holds them."""

import numpy as np
import pandas as pd
import pytest
from test_files_support import DAYS, MONTHS, QUARTERS, YEARS, Y, assert_series, lines, load, refusal, write

HALVES = [(year, half) for year in range(1990, 2008) for half in (1, 2)]
HALF_LABELS = [f"{year}H{half}" for year, half in HALVES]
MONDAYS = pd.date_range("2020-10-05", periods=36, freq="W-MON")  # 2020 has 53 weeks
HOURS = pd.date_range("2020-03-02 09:00", periods=36, freq="h")


def dated(tmp_path, dates, name="date"):
    return write(tmp_path, f"{name};y\n" + "".join(f"{date};{y}\n" for date, y in zip(dates, Y, strict=False)))


SPELLINGS = [
    *[(QUARTERS.strftime(form), QUARTERS) for form in ("%Y%q", "%Y.%q", "%Y.0%q", "%Y0%q", "%qQ%y", "%Y Q%q (p)")],
    *[(MONTHS.strftime(form), MONTHS) for form in ("%Y%m", "%Y.%m", "%Y,%m", "%m.%Y", "%m/%Y", "%Y M%m", "%B %Y")],
    ([f"{month.year}{month.month}" for month in MONTHS], MONTHS),
    ([f"{month.year}.{month.month}" for month in MONTHS], MONTHS),
    ([f"{month.year}:{month.month}" for month in MONTHS], MONTHS),
    (1990 + np.arange(36) / 4, QUARTERS),
    (np.round(1990 + np.arange(36) / 12, 3), MONTHS),
    (np.round(1990 + (np.arange(36) + 0.5) / 12, 2), MONTHS),
    (MONTHS.strftime("%b %Y").str.replace("Oct", "Okt").str.replace("Mar", "M\u00e4r"), MONTHS),
    *[([form.format(*half) for half in HALVES], HALF_LABELS) for form in ("{}-S{}", "{}H{}", "H{1} {0}", "{}:{}")],
    *[(MONDAYS.strftime(form), MONDAYS.strftime("%G-W%V")) for form in ("%G-W%V", "%GW%V")],
    ([f"{year}/{(year + 1) % 100:02}" for year in range(2000, 2012)], range(2000, 2012)),
    ([f"{year}-{year + 1}" for year in YEARS], YEARS),
    *[
        (DAYS.strftime(form), DAYS)
        for form in ("%YM%mD%d", "%a, %d %b %Y", "%d.%m.%y", "%F+01:00", "%Y-%m-%dT00:00:00.000Z")
    ],
    *[(DAYS.tz_localize(zone), DAYS) for zone in ("Europe/Berlin", "America/New_York", "Asia/Kolkata")],
    (DAYS.tz_localize("Europe/Berlin").strftime("%d/%m/%Y %H:%M%z"), DAYS),
    (DAYS.tz_localize("America/New_York").strftime("%Y-%m-%d %H:%M:%S %Z"), DAYS),
    (DAYS.strftime("%Y-%m-%dT23:30:00-05:00"), DAYS + pd.Timedelta(hours=23.5)),
    (HOURS.strftime("%b %d, %Y %I:%M %p"), HOURS),
    ((DAYS - pd.Timestamp("1899-12-30")).days, DAYS),
    (range(19801, 19837), pd.date_range("1954-03-18", periods=36)),
]


@pytest.mark.parametrize(("written", "meant"), SPELLINGS, ids=[str(written[9]) for written, _ in SPELLINGS])
def test_a_spelling_of_dates(tmp_path, written, meant):
    assert_series(load(dated(tmp_path, written))[0]["y"], meant, Y[: len(meant)])


@pytest.mark.parametrize(
    ("header", "form", "dates"),
    [
        ("Year,Month", "%Y,%b", MONTHS),
        ("year,quarter,month", "%Y,%q,%m", MONTHS),
        (",", "%Y,Q%q", QUARTERS),
        ("", "%Y", range(1830, 2010, 5)),
        ("year,qtr", "%Y,Q%q", QUARTERS),
        ("day,month,year", "%d,%m,%Y", DAYS),
        ("year,yyyymm", "%Y,%Y%m", MONTHS),
        ("Date,Time", "%Y-%m-%d,%H:%M", HOURS),
        ("<DATE>,<TIME>", "%Y%m%d,%H%M%S", HOURS),
        ("as of,when", "2021-01-01,%Y-%m", MONTHS),
        ("month,Date", "%b %Y,%Y-%m-%d", DAYS),
    ],
)
def test_the_columns_of_dates_are_found(tmp_path, header, form, dates):
    assert_series(load(write(tmp_path, f"{header},y\n" + lines(form + ",{y}", dates, -1)))[0]["y"], dates)


def test_time_names_the_columns(tmp_path):
    path = write(tmp_path, "Anno,Trim,paid,y\n" + lines("%Y,%q,%Y-%m-15,{y}", QUARTERS))
    assert_series(load(path, "y ~ 1", "--time", "Anno,Trim")[0]["y"], QUARTERS)
    assert_series(load(path, "y ~ 1", "--time", "paid")[0]["y"], pd.to_datetime(QUARTERS.strftime("%Y-%m-15")))
    assert "Did you mean 'Anno'?" in refusal(path, "y ~ 1", "--time", "ANNO,Trim")


def test_numbers_near_2000_are_not_dates(tmp_path):
    prices = 1990 + np.arange(36) / 4
    frame, notes = load(dated(tmp_path, prices[::-1], "price"), "y ~ price")
    assert_series(frame["price"], range(36), prices[::-1])
    assert "No column of dates" in notes


def test_the_year_of_a_cross_section_is_not_its_dates(tmp_path):
    assert_series(load(dated(tmp_path, [1976] * 36, "year"))[0]["y"], range(36))


def test_the_hour_that_repeats_in_autumn_keeps_its_order(tmp_path):
    hours = pd.date_range("2020-10-24 12:00", periods=36, freq="h", tz="Europe/Berlin")
    frame, notes = load(dated(tmp_path, hours))
    assert_series(frame["y"], pd.date_range("2020-10-24 11:00", periods=36, freq="h"))
    assert "winter time" in notes


@pytest.mark.parametrize("labels", [HALF_LABELS, list(MONDAYS.strftime("%G-W%V"))])
def test_lags_do_not_bridge_a_missing_half_year_or_week(tmp_path, labels):
    assert load(dated(tmp_path, labels), "y ~ lag(y, 1)")[1] == ""
    path = dated(tmp_path, labels[:5] + labels[6:])
    assert f"jump from {labels[4]} to {labels[6]}" in refusal(path, "y ~ lag(y, 1)")


@pytest.mark.parametrize(
    ("dates", "slip"),
    [(QUARTERS.strftime("%YQ%q"), "1990Q7"), (MONTHS.strftime("%Y-%m"), "1990-14"), (DAYS.date, "2020-02-31")],
)
@pytest.mark.parametrize("row", [0, 7, 35])
def test_a_slip_in_one_date_is_refused_by_its_line(tmp_path, dates, slip, row):
    assert f"line {row + 2} cannot be read" in refusal(dated(tmp_path, [*dates[:row], slip, *dates[row + 1 :]]))


def test_dates_in_an_unknown_language_are_not_passed_over(tmp_path):
    dates = [f"{month} {year}" for year in (2001, 2000) for month in ("grudzien", "listopad", "wrzesien")]
    assert "cannot be read" in refusal(dated(tmp_path, dates, "okres"))


@pytest.mark.parametrize(
    ("name", "dates", "index"),
    [
        *[
            ("when", [form.format(q.quarter, q.year) for q in QUARTERS], QUARTERS)
            for form in ("{}. Quartal {}", "{}e trimestre {}", "{}\u00ba trimestre de {}", "T{} {}", "{}T{}")
        ],
        ("when", [f"{['I', 'II', 'III', 'IV'][q.quarter - 1]} trimestre {q.year}" for q in QUARTERS], QUARTERS),
        ("when", [f"{q.start_time:%b}-{q.end_time:%b %Y}" for q in QUARTERS], QUARTERS),
        ("when", [f"{m.year}\u5e74{m.month}\u6708" for m in MONTHS], MONTHS),
        ("when", [f"{d.year}\u5e74{d.month}\u6708{d.day}\u65e5" for d in DAYS], DAYS),
        *[("Year", [f"{year}{mark * (year > 1993)}" for year in YEARS], YEARS) for mark in (" 1/", "\u00b9")],
        ("time", [int(hour.timestamp()) for hour in HOURS], HOURS),
        ("open_time", [1000 * int(day.timestamp()) for day in DAYS], DAYS),
    ],
)
def test_newest_first_is_seen_in_any_known_spelling(tmp_path, name, dates, index):
    rows = [f"{date};{y}\n" for date, y in zip(dates, Y, strict=True)]
    frame, notes = load(write(tmp_path, f"{name};y\n" + "".join(rows[::-1])))
    assert_series(frame["y"], index)
    assert "reversed" in notes


def test_unknown_dates_whose_years_fall_are_refused(tmp_path):
    dates = [f"wave {q.quarter} of {q.year}" for q in QUARTERS]
    assert "fall from 1998 to 1990" in refusal(dated(tmp_path, dates[::-1], "label"))
    assert_series(load(dated(tmp_path, dates, "label"))[0]["y"], range(36))
