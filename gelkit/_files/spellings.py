"""What a date looks like, and how long a period it stands for."""

import datetime
import functools
import itertools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

_MONTH_NAMES = (
    "january januar|february februar|march m\u00e4rz mrz|april|may mai|june juni|july juli|august|september sept|"
    "october oktober|november|december dezember"
)
MONTHS = {
    spelling: number
    for number, names in enumerate(_MONTH_NAMES.split("|"), 1)
    for name in names.split()
    for spelling in (name, name[:3])
}
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}
PER_YEAR = {"years": 1, "half-years": 2, "quarters": 4, "months": 12, "weeks": 53}

_YEAR, _SHORT_YEAR, _GAP = r"(?P<year>[12]\d{3})", r"(?P<year>\d\d)", r"[\s\-/_:.,]*"
_MONTH = "|".join(MONTHS)
# As in "4. Quartal", "1er trimestre de" and "IV trim."
_NTH_QUARTER = (
    r"(?P<part>[1-4]|i{1,3}|iv)\.?(?:[\u00ba\u00b0oe]|er|[e\u00e8]me|[dt]o|st|nd|rd|th)? ?"
    r"(?:quartal|vierteljahr|trimestre|trim|quarter|kwartaal|kvartal)(?: del?)?"
)
_TO = r"[a-z]*\.? ?(?:[\-/\u2013]|to) ?"
_THREE_MONTHS = rf"(?:jan{_TO}(?=mar)|apr{_TO}(?=jun)|jul{_TO}(?=sep)|oct{_TO}(?=dec))(?P<part>{_MONTH})"
_EASTERN_YEAR = rf"{_YEAR} ?[\u5e74\ub144] ?"  # Chinese, Japanese and Korean
_PERIODS = [
    (frequency, re.compile(pattern))
    for frequency, pattern in [
        ("years", rf"(?:yr|fy ?)?{_YEAR}(?: ?\[yr\d{{4}}\])?"),
        ("years", _EASTERN_YEAR),
        ("half-years", rf"{_YEAR}{_GAP}(?:h|s|b|hy|half){_GAP}0?(?P<part>[12])"),
        ("half-years", rf"[hs](?P<part>[12]){_GAP}{_YEAR}"),
        ("half-years", rf"(?P<part>[12])h{_GAP}{_YEAR}"),
        ("quarters", rf"{_YEAR}{_GAP}(?:q|qtr|quarter|quartal|trimestre|t|k){_GAP}0?(?P<part>[1-4])(?: \[yr\w+\])?"),
        ("quarters", rf"{_YEAR}{_GAP}(?P<part>[1-4])q"),
        ("quarters", rf"(?:q|qtr|quarter|quartal|trimestre|t){_GAP}(?P<part>[1-4]){_GAP}{_YEAR}"),
        ("quarters", rf"(?P<part>[1-4])[qt]{_GAP}{_YEAR}"),
        *[("quarters", rf"{quarter}{_GAP}{_YEAR}") for quarter in (_NTH_QUARTER, _THREE_MONTHS)],
        *[("quarters", rf"{_YEAR}{_GAP}{quarter}\.?") for quarter in (_NTH_QUARTER, _THREE_MONTHS)],
        ("quarters", rf"{_EASTERN_YEAR}\u7b2c?(?P<part>[1-4])(?:\u5b63\u5ea6|\u56db\u534a\u671f|\ubd84\uae30)"),
        ("quarters", rf"(?P<part>[1-4])q{_SHORT_YEAR}"),
        ("quarters", rf"{_SHORT_YEAR}:?q(?P<part>[1-4])"),
        ("quarters", rf"{_YEAR}[\s\-:.]+(?P<part>i{{1,3}}|iv)"),
        ("months", rf"{_YEAR}{_GAP}m(?P<part>\d\d?)(?: \[yr\w+\])?"),
        ("months", rf"{_YEAR}{_GAP}(?P<part>{_MONTH})\.?"),
        ("months", rf"(?P<part>{_MONTH}){_GAP}{_YEAR}"),
        ("months", rf"(?P<part>{_MONTH})\.?[\s\-']+{_SHORT_YEAR}"),
        ("months", rf"{_YEAR}[\-/](?P<part>\d\d)"),
        ("months", rf"(?P<part>\d\d?)[\-/.]{_YEAR}"),
        ("months", rf"{_EASTERN_YEAR}(?P<part>\d\d?) ?[\u6708\uc6d4]"),
        ("weeks", rf"{_YEAR}{_GAP}(?:w|wk|week){_GAP}(?P<part>\d\d?)"),
        ("parts", rf"{_YEAR}[\s\-/:](?P<part>\d\d?)"),  # of a length that only the whole column shows
    ]
]
NUMERIC_DAY = re.compile(r"(\d\d?)([/.\-])(\d\d?)\2(\d{4}|\d\d)([ t,].*)?")
ANNUAL_AVERAGE = re.compile(rf"{_YEAR}{_GAP}(?:m13|q0?5|s03|a01|annual)")  # the Bureau of Labor Statistics' codes
FISCAL_YEAR = re.compile(rf"(?:fy ?)?{_YEAR}[\-/\u2013](?:[12]\d)?(?P<next>\d\d)")
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAYS = re.compile(
    rf"{NUMERIC_DAY.pattern}|\d{{4}}(?:[\-/.]\d\d?[\-/.]|m\d\dd)\d\d?(?:[ t+z].*|-\d\d:\d\d)?"
    rf"|{_WEEKDAY}\d\d?{_GAP}(?:{_MONTH}){_GAP}(?:\d{{4}}|\d\d)(?:[ :].*)?"
    rf"|{_WEEKDAY}(?:{_MONTH}){_GAP}\d\d?[,\s\-/]+\d{{4}}(?:[ ,].*)?|\d{{4}}{_GAP}(?:{_MONTH}){_GAP}\d\d?"
)
_PACKED = {
    frequency: re.compile(rf"(?:1[5-9]|2[01])\d\d{rest}")
    for frequency, rest in {
        "years": "",
        "quarters": "[1-4]",
        "months": "(?:0[1-9]|1[0-2]|[5-9])",
        "days": r"(?:0[1-9]|1[0-2])[0-3]\d",
        "fractions": r"[.,]\d+",
    }.items()
}
_NUMBER = re.compile(r"\d*[.,]?\d+")
_DOTTED_MONTH = re.compile(r"(0[1-9]|1[0-2])\.(19|20)\d\d")
_EASTERN_DAY = re.compile(rf"^{_EASTERN_YEAR}(\d\d?) ?[\u6708\uc6d4] ?(\d\d?) ?[\u65e5\uc77c]")
_FOOTNOTE = re.compile(
    r"(?<=\w)(?: ?\*+| ?\([a-z]\)| ?\[[a-z]\]|(?<=\d) ?[pre]|(?: \d\d?[/)])+| ?[\u00b2\u00b3\u00b9\u2070-\u207e]+)$"
)
_DATE_NAME = re.compile(
    r"(obs(ervation)?|ref(erence)?|trade|sas|cal|data|[mqdw])?(date|datetime|time|timestamp|period|timeperiod)s?"
    r"|timeperiod.*|datum|fecha|caldt|zeit|yyyy(q|mm|mmdd)|year(month|quarter)"
)
_UNIX_NAME = re.compile(r".*(time|date|epoch|unix).*|ts?|datum|fecha|zeit")
_UNIX_UNITS = {"s": r"\d{9,10}", "ms": r"\d{12,13}", "us": r"\d{15,16}"}  # from 1973 on
_PACKED_HOUR = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d([0-5]\d)?"
_PART_NAME = re.compile(r"(year|yyyy|jahr|quarter|qtr|month|week|day)s?")


class Period(NamedTuple):
    frequency: str
    year: int
    part: int  # of the year, from 1


def date_text(cell: Any) -> str:
    """The form of a cell that the patterns here expect."""
    text = " ".join(str(round(cell, 8) if isinstance(cell, float) else cell).lower().split())
    text = _EASTERN_DAY.sub(r"\1-\2-\3", text)
    return _FOOTNOTE.sub("", re.sub(r"^(\d+)[.,]0+$", r"\1", text))


def plain_name(name: Any) -> str:
    return re.sub(r"[\W_]", "", str(name).lower())


def is_date_name(name: Any) -> bool:
    """Whether it names whole dates, as "date" does and "month" may not."""
    return bool(_DATE_NAME.fullmatch(plain_name(name)))


def is_time_name(name: Any) -> bool:
    return is_date_name(name) or bool(_PART_NAME.fullmatch(plain_name(name)))


@functools.lru_cache(maxsize=2**16)
def period(text: str) -> Period | None:
    for frequency, pattern in _PERIODS:
        if found := pattern.fullmatch(text):
            part = found.groupdict().get("part", "1")
            number = int(part) if part.isdigit() else (MONTHS | _ROMAN)[part]
            ends_quarter = frequency == "quarters" and part in MONTHS
            return Period(frequency, int(found["year"]), number // 3 if ends_quarter else number)
    return None


def frequency(text: str) -> str | None:
    """Such as "quarters"; None if the text is no date."""
    if packed := _packed_frequency(text):
        return packed
    if _DAYS.fullmatch(text):
        return "days"
    if found := period(text):
        return found.frequency
    return "years" if ANNUAL_AVERAGE.fullmatch(text) or FISCAL_YEAR.fullmatch(text) else None


def _packed_frequency(text: str) -> str | None:
    return next((frequency for frequency, pattern in _PACKED.items() if pattern.fullmatch(text)), None)


def is_date(cell: Any) -> bool:
    """Whether it could be one. A number such as 1980 or 198001 could."""
    return isinstance(cell, datetime.date | pd.Period) or frequency(date_text(cell)) is not None


def is_part_of_year(cell: Any) -> bool:
    """Such as Q1, M01 or Jan."""
    text = date_text(cell)
    return text in MONTHS or bool(re.fullmatch(r"q0?[1-4]|m\d\d?|[hs][12]", text))


def unix_unit(column: pd.Series) -> str | None:
    """Such as "ms", if a column that is named like a time counts those since 1970."""
    if not _UNIX_NAME.fullmatch(plain_name(column.name)):
        return None
    texts = [date_text(cell) for cell in _sample(column)]
    if all(re.fullmatch(_PACKED_HOUR, text) for text in texts):
        return None
    return next((unit for unit, form in _UNIX_UNITS.items() if all(re.fullmatch(form, text) for text in texts)), None)


def _sample(cells: Iterable[Any]) -> list[Any]:
    return list(itertools.islice((cell for cell in cells if not isinstance(cell, str) or cell), 300))


def hold_written_dates(cells: Iterable[Any]) -> bool:
    """Whether most cells are dates that cannot be taken for numbers."""
    sample = _sample(cells)
    written = [cell for cell in sample if isinstance(cell, pd.Period) or not _NUMBER.fullmatch(date_text(cell))]
    if sum(bool(_DOTTED_MONTH.fullmatch(str(cell))) for cell in sample) > 0.9 * len(sample):
        return True
    # Years may be stacked above the quarters and months.
    return sum(map(is_date, written)) > 0.3 * len(sample) and sum(map(is_date, sample)) > 0.6 * len(sample)


def hold_packed_dates(cells: Iterable[Any]) -> bool:
    """Whether most cells are numbers such as 1980, 19801, 198001 or 1980.25, in years that follow one another."""
    sample = [date_text(cell) for cell in _sample(cells)]
    years = [int(text[:4]) for text in sample if _packed_frequency(text)]
    if len(years) < max(3, 0.6 * len(sample)):
        return False
    steps = [abs(later - earlier) for earlier, later in itertools.pairwise(years)]
    regular = sum(step <= 1 for step in steps) >= 0.8 * len(steps) or set(steps) in ({2}, {5}, {10})
    return regular and len(set(sample)) > 2
