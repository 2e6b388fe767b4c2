"""A frame indexed by its dates: one frequency, one row for each period, oldest first."""

import re

import pandas as pd

from gelkit._errors import InputError, warn
from gelkit._files import days, periods, time_columns
from gelkit._files.cells import is_missing, is_number, listed
from gelkit._files.spellings import ANNUAL_AVERAGE, plain_name
from gelkit._files.wanted import Wanted

_UNIT_NAME = re.compile(
    r"(geo|country|location|refarea|region|firm|entity|ticker|symbol|series|permno|gvkey|iso3?|id|key|unit)"
    r"(id|code|name)?"
)
_YEAR_IN_TEXT = re.compile(r"(?<!\d)(?:1[5-9]|20)\d\d(?!\d)")


def dates(table: pd.DataFrame, time: list[str], order: str | None) -> pd.Series:
    """The date of each row to use, by its place in the file, oldest first."""
    found = _as_dates(table, time, order)
    _check_unique(found, table.drop(columns=time).loc[found.index])
    return _oldest_first(found).rename(time[0])


def of_panel(table: pd.DataFrame, time: str, order: str | None) -> pd.Series:
    """The same for rows in any order, which share their dates."""
    numbers = pd.to_numeric(table[time].astype(str), errors="coerce")
    if (numbers % 1 == 0).all() and numbers.abs().max() <= 2500:  # years, or a count of periods
        return numbers.astype("int64")
    codes, firsts = (
        pd.factorize(table[time].astype(str), use_na_sentinel=False)[0],
        ~table[time].astype(str).duplicated(),
    )
    distinct = _as_dates(table[firsts], [time], order)
    places = table.index[firsts][codes]
    is_kept = places.isin(distinct.index)
    return distinct.loc[places[is_kept]].set_axis(table.index[is_kept])


def _as_dates(table: pd.DataFrame, time: list[str], order: str | None) -> pd.Series:
    for name in time:
        missing = table[name].map(is_missing).astype(bool)
        if missing.any():
            raise InputError(f"The date is missing in {missing.idxmax()}, column {name!r}. Every row needs its date.")
    first = table[time[0]]
    if len(time) == 1 and isinstance(first.dtype, pd.PeriodDtype):
        found = first.dt.year if first.dtype == pd.PeriodDtype("Y") else first
    elif len(time) == 1 and first.dtype.kind == "M":
        found = days.from_timestamps(first).to_series(index=table.index)
    else:
        texts = _without_annual_averages(time_columns.as_text(table[time]).rename(time[0]))
        index = _parse(texts, order)
        found = pd.Series(index, texts.index, index.dtype)
    return found


def _parse(texts: pd.Series, order: str | None) -> pd.Index:
    index = periods.from_numbers(texts)
    if index is None:
        index = periods.from_words(texts)
    return days.from_text(texts, order) if index is None else index


def _without_annual_averages(texts: pd.Series) -> pd.Series:
    averages = texts.map(lambda text: bool(ANNUAL_AVERAGE.fullmatch(text))).astype(bool)
    if texts.str.fullmatch(r"(19|20)\d\d(0\d|1[0-3])").all():  # packed, with the whole year as month 0 or 13
        averages = texts.str.endswith(("00", "13"))
    if averages.all():
        return texts.str[:4]
    if averages.any():
        example = texts[averages].iloc[0].upper()
        warn(f"Skipped as annual averages or totals, such as {example}: {listed(texts.index[averages])}.")
    return texts[~averages]


def _check_unique(found: pd.Series, others: pd.DataFrame) -> None:
    repeated = found.duplicated()
    if not repeated.any():
        return
    place = repeated.idxmax()
    problem = f"The date {str(found[place]).removesuffix(' 00:00:00')} is repeated, in {place}."
    if (unit := _unit_column(found, others)) is not None:
        raise InputError(
            f"{problem} The file is a panel, with several units or series stacked: the column {unit!r} has "
            f"{listed(others[unit].astype(str).unique(), 4)}. Give panel=({unit!r}, time), or keep the rows of one."
        )
    if repeated.mean() > 0.3:
        raise InputError(
            f"{problem} If the file is a panel, with several units stacked, give panel=(unit, time). If another "
            "column has the rest of the date, give both, as in time='year,quarter'."
        )
    raise InputError(f"{problem} Keep one row for each period.")


def _unit_column(found: pd.Series, others: pd.DataFrame) -> str | None:
    """The column of few values that best tells rows of the same date apart."""
    repeats = {}
    for name in others:
        labels = others[name].astype(str)
        if 1 < labels.nunique() <= len(found) / 2 and not labels.str.fullmatch(r"-?\d+[.,]\d*[1-9]\d*").any():
            repeats[name] = pd.DataFrame({"date": found, "unit": labels}).duplicated().sum()
    helpful = [name for name in repeats if repeats[name] < 0.7 * found.duplicated().sum()]
    if found.duplicated().sum() < 2:  # one slip, which any column would seem to explain
        helpful = [name for name in helpful if _is_unit_name(name)]
    return min(helpful, key=lambda name: (repeats[name] > 0, not _is_unit_name(name), repeats[name]), default=None)


def _is_unit_name(name: str) -> bool:
    return bool(_UNIT_NAME.fullmatch(plain_name(name.split(":")[0])))


def _oldest_first(found: pd.Series) -> pd.Series:
    if found.is_monotonic_increasing:
        return found
    if found.is_monotonic_decreasing:
        warn("The file is sorted newest first, and was reversed.")
        return found.iloc[::-1]
    index = pd.Index(found)
    rising = index[1:] > index[:-1]
    row = (rising != (rising.mean() > 0.5)).argmax() + 1
    raise InputError(
        f"The dates are not sorted: {index[row]}, in {found.index[row]}, follows {index[row - 1]}. Sort the file."
    )


def check_not_backwards(table: pd.DataFrame) -> None:
    """For a table with no dates that can be read. The years in its text may still show that it runs newest first."""
    for name in table:
        texts = [cell for cell in table[name] if isinstance(cell, str) and not is_number(cell)]
        years = [int(found[0]) for text in texts if (found := _YEAR_IN_TEXT.search(text))]
        steps = pd.Series(years, dtype=float).diff()
        if len(years) > len(table) / 2 and (steps < 0).sum() > 4 * (steps > 0).sum() and years[0] > years[-1]:
            raise InputError(
                f"No dates could be read, but the years in the column {name!r} fall from {years[0]} to {years[-1]}, so "
                "the file seems to run newest first. Sort it oldest first, or write its dates in a form such as 1980, "
                "1980Q1, 1980-01 or 1980-01-31."
            )


def check_one_unit(table: pd.DataFrame, wanted: Wanted) -> None:
    """Units that share no date, or have no dates, are still not one series."""
    for name in filter(_is_unit_name, table):
        labels = table[name].astype(str)
        runs = (labels != labels.shift()).sum()
        if name not in wanted and 1 < runs == labels.nunique() <= len(labels) / 3:
            problem = f"The column {name!r} has {listed(labels.unique(), 4)}, so the file may be a panel"
            if wanted.has_lags:
                raise InputError(
                    f"{problem}, and lags would run from one stacked unit into the next. Give panel=(unit, time), "
                    "or drop that column if they are one series."
                )
            warn(f"{problem} of stacked units. Its rows were read as one series.")
            return


def check_no_jump(index: pd.Index, wanted: Wanted) -> None:
    """For half-years and weeks, whose labels are text to the rest of gelkit."""
    if jump := periods.first_jump(index):
        if wanted.has_lags:
            raise InputError(
                f"The dates jump from {jump[0]} to {jump[1]}, so lags there would be wrong. Add the missing rows, "
                "empty and with missing='drop' if their values are not known."
            )
        warn(f"The dates jump from {jump[0]} to {jump[1]}.")
