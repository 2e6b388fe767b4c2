"""A column of days, perhaps with times, as an index of local dates."""

import re
import warnings

import pandas as pd

from gelkit._errors import InputError, warn
from gelkit._files.periods import full_years, unreadable
from gelkit._files.spellings import NUMERIC_DAY

_ZONED = re.compile(
    r"^(?P<local>\d{4}-\d\d-\d\d|.*?\d:\d\d(?::\d\d)?(?:\.\d+)?(?: ?[ap]m)?)"
    r" ?(?:z|utc|gmt|[a-z]{1,3}t)?(?:(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?(?: ?[\[(].*[\])]| [a-z]+)?$"
)


def from_text(texts: pd.Series, order: str | None) -> pd.Index:
    zoned = texts.str.extract(_ZONED)
    local = _local_times(zoned["local"].fillna(texts), order)
    minutes = 60 * zoned["hours"].astype(float) + zoned["minutes"].astype(float).fillna(0)
    if minutes.isna().any():
        return local
    offsets = minutes.where(zoned["sign"] == "+", -minutes)
    return _without_repeated_hour(local, pd.to_timedelta(offsets.to_numpy(), unit="min"))


def from_timestamps(column: pd.Series) -> pd.Index:
    times = pd.DatetimeIndex(column)
    if times.tz is None:
        return times
    local = times.tz_localize(None)
    return _without_repeated_hour(local, local - times.tz_convert(None))


def _without_repeated_hour(local: pd.DatetimeIndex, offsets: pd.TimedeltaIndex) -> pd.Index:
    """Within days, the clock shows an hour twice when summer time ends."""
    winter = local - offsets + offsets.min()
    if local.is_unique or not winter.is_unique or (local == local.normalize()).all():
        return local
    warn("An hour is repeated when summer time ends, so all times are given in winter time.")
    return winter


def _local_times(texts: pd.Series, order: str | None) -> pd.DatetimeIndex:
    readings = {key: _timestamps(reading) for key, reading in _readings(texts, order).items()}
    whole = {key: pd.DatetimeIndex(times) for key, times in readings.items() if times.notna().all()}
    if not whole:
        nearest = min(readings.values(), key=lambda times: times.isna().sum())
        raise unreadable(texts, nearest.isna().idxmax())
    if len(whole) == 1 or whole["dmy"].equals(whole["mdy"]):
        return next(iter(whole.values()))
    if texts.str.match(r"\d\d?\.").all():  # nobody writes the month first with dots
        return whole["dmy"]
    place = texts.index[(whole["dmy"] != whole["mdy"]).argmax()]
    raise InputError(
        f"The day and month are ambiguous, as in {texts[place]!r} in {place}. Give date_order='dmy' if the "
        "day comes first, or date_order='mdy'."
    )


def _readings(texts: pd.Series, order: str | None) -> dict[str, pd.Series]:
    """The dates with years of four digits, once for each order of day and month that is allowed."""
    found = texts.str.extract(f"^{NUMERIC_DAY.pattern}$").dropna(subset=[0])
    if found.empty:
        short = texts.str.extract(r"^(\d\d?[\s\-/]?[a-z]{3,9}[\s\-/]?)(\d\d)$")
        if short[0].isna().any():
            return {"": texts}
        return {"": short[0] + _year_texts(short[1])}
    first, second = found[0].str.zfill(2), found[2].str.zfill(2)
    years, times = _year_texts(found[3]), found[4].fillna("").str.lstrip(",")
    readings = {"dmy": years + "-" + second + "-" + first + times, "mdy": years + "-" + first + "-" + second + times}
    return {key: iso.reindex(texts.index).fillna(texts) for key, iso in readings.items() if order in (None, key)}


def _year_texts(years: pd.Series) -> pd.Series:
    return pd.Series(full_years(years.astype(int).to_numpy()), years.index).astype(str)


def _timestamps(texts: pd.Series) -> pd.Series:
    """No missing year is guessed, and a date that starts with its year goes on with the month."""
    texts = texts.str.upper().str.replace(r"^(\d{4})[/.M](\d\d?)[/.D]", r"\1-\2-", regex=True)
    # An offset that is still here is in no known form. Such a date is refused rather than moved.
    texts = texts.mask(texts.str.contains(r"\+|:\d\d.*[-Z]|T\d+[-Z]"), "")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        times = pd.to_datetime(texts, errors="coerce", format="ISO8601", utc=True)
        worded = times.isna() & texts.str.contains(r"[A-Z]{3}|[AP]M$") & texts.str.contains(r"\d{4}")
        if worded.any():
            times = times.fillna(pd.to_datetime(texts[worded], errors="coerce", format="mixed", utc=True))
    return times.dt.tz_localize(None)
