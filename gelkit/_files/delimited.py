"""Text as rows of cells: its encoding and its delimiter."""

import collections
import csv
import io
import re

from gelkit._errors import InputError, warn
from gelkit._files.cells import Row, is_number, tidy_rows
from gelkit._files.spellings import is_date, is_time_name

_Lines = list[tuple[int, list[str]]]  # each line's number and fields
_MARKS = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
_DELIMITERS = "\t;|, "  # a comma may be a decimal mark, so it comes after those that cannot


def decode(content: bytes, encoding: str | None) -> str:
    found = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if found is None and content[:200].count(0) > len(content[:200]) / 10:
        found = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or found or "utf-8").replace("\ufeff", "")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding or found:
            raise InputError(
                f"The file is not text in {encoding or found}: {error}. Check it, or give encoding=."
            ) from error
    warn("The file is not UTF-8, and was read as Windows-1252. If names look wrong, give encoding=.")
    return content.decode("cp1252", "replace")


def split(text: str) -> tuple[list[Row], str | None]:
    """The rows, and the delimiter unless there is only one column."""
    if re.match(r"""\s*(<!doctype|<html|<\?xml|<table|\{\s*"|\[\s*[{\[])""", text, re.I):
        raise InputError("The file is a web page, XML or JSON, and not a table. Download it again as CSV or xlsx.")
    lines, delimiter = _fields(re.sub(r"\r+\n|\r", "\n", text))
    return tidy_rows((f"line {number}", fields) for number, fields in lines), delimiter


def _fields(text: str) -> tuple[_Lines, str | None]:
    if declared := re.match(r'"?sep=(.)"?(?=\n)', text, re.I):
        return _split_at(text[declared.end() :], declared[1]), declared[1]
    failure = None
    for delimiter in _DELIMITERS:
        if delimiter not in text:
            continue
        try:
            lines = _split_aligned(text) if delimiter == " " else _split_at(text, delimiter)
        except InputError as error:
            failure = error
            continue
        if _is_table([fields for _, fields in lines if fields]):
            return lines, delimiter
    if failure is not None:
        raise failure
    return [(number, [line.strip().strip('"')]) for number, line in enumerate(text.split("\n"), 1)], None


def _split_at(text: str, delimiter: str) -> _Lines:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, fields) for fields in reader]
    except csv.Error as error:
        raise InputError(
            f"Line {reader.line_num} cannot be read: {error}. Look for a quotation mark that is not closed."
        ) from error


def _split_aligned(text: str) -> _Lines:
    """Split at spaces. Where that gives too many fields, as with a column named "Lo 30", at two or more."""
    originals = text.split("\n")
    lines = _split_at("\n".join(" ".join(line.split()) for line in originals), " ")
    widths = collections.Counter(len(fields) for _, fields in lines if fields and is_number(fields[-1]))
    width = max(widths, key=widths.__getitem__, default=0)
    first_field_ends = [
        originals[number - 1].find(fields[0]) + len(fields[0]) for number, fields in lines if len(fields) == width > 0
    ]
    first_field_end = max(set(first_field_ends), key=first_field_ends.count, default=0)
    for number, fields in lines:
        line = originals[number - 1]
        wide_fields = re.split(r"\s{2,}", line.strip())
        skips_first_column = len(line) - len(line.lstrip()) >= first_field_end
        if len(fields) > len(wide_fields) == width - skips_first_column:
            fields[:] = wide_fields
    return lines


def _is_table(rows: list[list[str]]) -> bool:
    """Whether the delimiter splits the lines that have digits, and a header too: 1,5 under "y" is one number."""
    with_digits = [row for row in rows if any(character.isdigit() for field in row for character in field)]
    if sum(len(row) > 1 for row in with_digits) <= 0.5 * len(with_digits):
        return False
    if sum(map(_cannot_be_one_number, with_digits)) > 0.5 * len(with_digits):
        return True
    return all(len(row) > 1 for row in rows) or any(_may_be_header(row) for row in rows if len(row) > 1)


def _cannot_be_one_number(row: list[str]) -> bool:
    if len(row) == 1 or " " in row[0]:  # spaces may be the delimiter, and commas the decimal marks
        return False
    return len(row) > 4 or (len(row[0]) > 5 and is_date(row[0]))


def _may_be_header(row: list[str]) -> bool:
    over_dates = (row[0] == "" and len(row) > 2) or is_time_name(row[0])
    return over_dates or not any(map(is_number, row))
