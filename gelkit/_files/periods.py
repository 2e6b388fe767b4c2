"""A column of years, half-years, quarters, months or weeks as an index."""

import datetime
import itertools

import numpy as np
import pandas as pd

from gelkit._errors import InputError, warn
from gelkit._files import spellings


def unreadable(texts: pd.Series, place: str) -> InputError:
    return InputError(
        f"The date {texts[place]!r} in {place} cannot be read like the others. Write all dates one way, such as 1980, "
        "1980Q1, 1980-01 or 1980-01-31, or name another column with time=."
    )


def full_years(years: np.ndarray) -> np.ndarray:
    """Years of two digits get the latest centuries that do not put them in the future."""
    if years.max() >= 100:
        return years
    years = np.round(np.unwrap(years, period=100)).astype(int)
    years += 100 * ((datetime.date.today().year + 1 - years.max()) // 100)
    warn(f"The years have two digits, and were read as {years.min()} to {years.max()}.")
    return years


def check_one_frequency(texts: pd.Series) -> None:
    frequencies = texts.map(spellings.frequency).dropna()
    firsts = frequencies[~frequencies.isin(["parts", "fractions"])].drop_duplicates()
    if len(firsts) > 1:
        examples = ", ".join(f"{name} ({texts[place].upper()} in {place})" for place, name in firsts.items())
        raise InputError(f"The file mixes frequencies: {examples}. Keep the rows of one frequency.")


def from_words(texts: pd.Series) -> pd.Index | None:
    """From dates such as 1980Q1 or Jan 1980. None if they are not periods."""
    if (fiscal := _fiscal_years(texts)) is not None:
        return fiscal
    check_one_frequency(texts)
    found = [spellings.period(text) for text in texts]
    periods = [period for period in found if period is not None]
    if len(periods) < len(found) / 2:
        return None
    if len(periods) < len(found):
        raise unreadable(texts, texts.index[found.index(None)])
    years = full_years(np.array([period.year for period in periods]))
    parts = np.array([period.part for period in periods])
    stated = {period.frequency for period in periods} - {"parts"}
    frequency = stated.pop() if stated else _frequency_of(years, parts)
    possible = (parts >= 1) & (parts <= spellings.PER_YEAR[frequency])
    if not possible.all():
        raise unreadable(texts, texts.index[possible.argmin()])
    return _index(frequency, years, parts)


def _fiscal_years(texts: pd.Series) -> pd.Index | None:
    """2001/02 is a year and not February, if 2002/03 follows it."""
    found = [spellings.FISCAL_YEAR.fullmatch(text) for text in texts]
    years = [int(match["year"]) for match in found if match and int(match["next"]) == (int(match["year"]) + 1) % 100]
    if len(years) < len(texts):
        return None
    warn(f"Dates such as {texts.iloc[0]} were read as years, and are named by the year in which they begin.")
    return pd.Index(years)


def from_numbers(texts: pd.Series) -> pd.Index | None:
    """From years, years with a part after them, or a count of periods. None if they are not numbers, or are days."""
    texts = texts.str.replace(",", ".")
    values = pd.to_numeric(texts, errors="coerce").to_numpy(float)
    if np.isnan(values).any() or texts.str.fullmatch(r"[12]\d{3}[01]\d[0-3]\d|\d\d?\.[12]\d{3}").all():
        return None
    if unit := spellings.unix_unit(texts):
        warn(f"The column {texts.name!r} was read as Unix time, counted in {unit!r} since 1970. Its dates are in UTC.")
        return pd.to_datetime(values.astype(np.int64), unit=unit)
    if (packed := _packed(texts)) is not None:
        return packed
    if (values % 1 != 0).any():
        return _decimal(texts, values)
    if texts.map(spellings.is_date).all():
        check_one_frequency(texts)
    if _are_day_numbers(texts):
        warn(f"The column {texts.name!r} was read as a spreadsheet's day numbers, in which 43831 is 1 January 2020.")
        return pd.to_datetime(values, unit="D", origin="1899-12-30")
    return pd.Index(values.astype(np.int64))


def _are_day_numbers(texts: pd.Series) -> bool:
    return "date" in str(texts.name).lower() and bool(texts.str.fullmatch(r"[1-5]\d{4}").all())


def _packed(texts: pd.Series) -> pd.Index | None:
    """198001 is January 1980, and 19801 its first quarter."""
    if not texts.str.fullmatch(r"(1\d|2[01])\d{3,4}").all():
        return None
    years = texts.str[:4].astype(int).to_numpy()
    parts = texts.str[4:].astype(int).to_numpy()
    padded = (texts.str.len() == 6).all()
    possible = (parts >= 1) & (parts <= (12 if padded else 4))
    if 0.9 < possible.mean() < 1:
        raise unreadable(texts, texts.index[possible.argmin()])
    if parts.min() < 1 or parts.max() > 12:
        return None
    if not padded and 4 < parts.max() < 12:  # months would reach 12: these are numbers of days, or a count
        return None
    frequency = _frequency_of(years, parts)
    if frequency != "months":
        warn(f"Dates such as {texts.iloc[0]} were read as years and {frequency}.")
    return _index(frequency, years, parts)


def _decimal(texts: pd.Series, values: np.ndarray) -> pd.Index:
    """After the mark comes the number of a quarter or month, or else a fraction of the year."""
    if values.min() < 1000 or values.max() > 3000:
        return pd.Index(values)
    years = np.floor(values).astype(int)
    hundredths = 100 * (values - years)
    digits = texts.str.partition(".")[2].replace("", "0").str[:3].astype(int).to_numpy()
    if digits.min() >= 1 and digits.max() <= 4:
        return _numbered(texts, years, digits)
    months = np.round(hundredths).astype(int)
    if np.abs(hundredths - months).max() < 0.02 and months.min() >= 1 and months.max() <= 12:
        warn("The dates were read as a year and a month of two digits, so that 1990.1 is October 1990.")
        return _index("months", years, months)
    if digits.min() >= 1 and digits.max() == 12:
        return _numbered(texts, years, digits)
    for frequency in ("quarters", "months"):
        per_year = spellings.PER_YEAR[frequency]
        for shift in (0, 0.5):  # the start of each period, or its middle
            counts = values * per_year - shift
            if np.abs(counts - np.round(counts)).max() < 0.07:
                whole_years, parts = np.divmod(np.round(counts).astype(int), per_year)
                return _index(frequency, whole_years, parts + 1)
    return pd.Index(values)


def _numbered(texts: pd.Series, years: np.ndarray, parts: np.ndarray) -> pd.Index:
    frequency = _frequency_of(years, parts)
    warn(f"Dates such as {texts.iloc[0]} were read as years and {frequency}.")
    return _index(frequency, years, parts)


def _frequency_of(years: np.ndarray, parts: np.ndarray) -> str:
    """Of numbered parts, by the number at which the year turns."""
    if parts.max() <= 2 and len(set(years)) > 1:
        return "half-years"
    return "quarters" if parts.max() <= 4 else "months"


def _index(frequency: str, years: np.ndarray, parts: np.ndarray) -> pd.Index:
    if frequency == "years":
        return pd.Index(years)
    if frequency in ("quarters", "months"):
        ordinals = (years - 1970) * spellings.PER_YEAR[frequency] + parts - 1
        return pd.PeriodIndex.from_ordinals(ordinals, freq="Q" if frequency == "quarters" else "M")
    # pandas has no labels for these. Text of a fixed width sorts as they do.
    form = "{}H{}" if frequency == "half-years" else "{}-W{:02}"
    return pd.Index([form.format(year, part) for year, part in zip(years, parts, strict=True)], dtype=object)


def first_jump(index: pd.Index) -> tuple[str, str] | None:
    """The labels on the two sides of the first half-year or week that has no row."""
    if index.dtype != object:
        return None
    for earlier, later in itertools.pairwise(index):
        before, after = spellings.period(earlier.lower()), spellings.period(later.lower())
        if before is None or after is None:
            return None
        may_end_year = before.part >= (52 if before.frequency == "weeks" else 2)
        successors = [(before.year, before.part + 1), *([(before.year + 1, 1)] if may_end_year else [])]
        if (after.year, after.part) not in successors:
            return earlier, later
    return None
