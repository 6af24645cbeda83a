"""Dates that are held as text, as they are in a CSV file."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from vcjax.errors import DataError

ORDERS = ("ymd", "dmy", "mdy")  # of year, month and day

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = "(?:jan|febr?|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)(?:uary|ch|il|e|y|ust|ember|ober)?"
_DAY = "|".join(
    [
        r"\d{4}[-/.]\d\d?[-/.]\d\d?",
        r"\d\d?[-/.]\d\d?[-/.]\d{4}",
        r"\d\d?/\d\d?/\d\d|\d\d[-.]\d\d[-.]\d\d",  # a code such as 1.2.10 is no date
        rf"\d\d?[-/ ]?{_MONTH}[-/ ]?(?:\d{{4}}|\d\d)",
        rf"{_MONTH} \d\d?,? \d{{4}}",
    ]
)
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?"
_DATE = re.compile(
    rf"\s*(?P<day>{_DAY})(?:[ T](?P<clock>{_CLOCK}) ?(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?)?\s*",
    re.IGNORECASE | re.ASCII,
)
_FIELD = re.compile(r"[0-9]+|[a-z]+")


def looks_like_date(text: str) -> bool:
    """Whether the text has the shape of a date, with or without a time of day."""
    return _DATE.fullmatch(text) is not None


def is_iso(text: str) -> bool:
    """Whether a date begins with a year of four digits, which leaves no doubt about the order of the rest."""
    return text.lstrip()[:4].isdigit()


def mostly_dates(texts: Sequence[str]) -> bool:
    """Whether more than half of the texts look like dates."""
    return 2 * sum(map(looks_like_date, texts)) > len(texts)


def read_dates(texts: Sequence[str], name: str, order: str | None = None) -> tuple[pd.DatetimeIndex, str]:
    """The dates of the column `name`, and the one of `ORDERS` in which all of them can be read.

    It is an error if there is no such order, or if two give different dates. `order` settles that in advance.

    >>> dates, order = read_dates(["05/03/2024", "17/01/2024"], "visit")
    >>> str(dates[0].date()), order
    ('2024-03-05', 'dmy')
    """
    matches = [found for text in texts if (found := _DATE.fullmatch(text))]
    if len(matches) < len(texts):
        raise _not_a_date(next(text for text in texts if not looks_like_date(text)), name)
    readings = {each: _read(matches, each) for each in ([order] if order else ORDERS)}
    valid = {each: dates for each, dates in readings.items() if not dates.hasnans}
    if not valid:
        nearest = min(readings.values(), key=lambda dates: dates.isna().sum())
        raise _not_a_date(texts[nearest.isna().argmax()], name)
    (order, dates), *others = valid.items()
    for _, other in others:
        if len(differ := np.flatnonzero(dates != other)):
            first = differ[0]
            raise DataError(
                f"Day and month cannot be told apart in {name}: {texts[first]!r} may be {dates[first].date()} or "
                f"{other[first].date()}. Write dates as 2024-01-31, or give the order in the formula, as in "
                f'as.Date({name}, "%d/%m/%Y") or as.Date({name}, "%m/%d/%Y").'
            )
    return dates, order


def read_in_format(texts: Sequence[str], name: str, layout: str) -> pd.DatetimeIndex:
    """The dates of the column `name`, written as a format of `strptime` such as "%d/%m/%Y" says."""
    try:
        found = pd.DatetimeIndex(pd.to_datetime([text.strip() for text in texts], format=layout, errors="coerce"))
    except (ValueError, re.error) as error:
        raise DataError(f"The dates of {name} cannot be read in the format {layout!r}: {error}") from None
    if found.hasnans:
        text = texts[found.isna().argmax()]
        raise DataError(f"{name} holds {text[:60]!r}, which is not a date in the format {layout!r}. Correct either.")
    return found


def _not_a_date(text: str, name: str) -> DataError:
    return DataError(
        f"{name} holds {text[:60]!r}, which cannot be read as a date like the others. Correct it, or mark it as "
        f'missing. If all dates are written so, give their format, as in as.Date({name}, "%d/%m/%Y").'
    )


def _read(matches: list[re.Match], order: str) -> pd.DatetimeIndex:
    """NaT where a date is impossible in this order."""
    written = []
    for found in matches:
        day = _iso_day(found["day"], order)
        written.append(day and f"{day} {found['clock'] or '00:00'}{found['zone'] or ''}")
    zoned = any(found["zone"] for found in matches)
    return pd.DatetimeIndex(pd.to_datetime(written, format="mixed", errors="coerce", utc=zoned))


def _iso_day(text: str, order: str) -> str | None:
    fields = dict(zip(order, _FIELD.findall(text.lower()), strict=True))
    year, month, day = fields["y"], fields["m"], fields["d"]
    if not (year.isdigit() and day.isdigit()) or len(year) == 1 or len(day) > 2:
        return None
    if len(year) == 2:
        if order == "ymd" and not month.isdigit():
            return None  # 05-Jan-24 is written day first everywhere
        year = ("20" if int(year) < 69 else "19") + year  # the rule of POSIX, and of R
    number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
    return f"{year}-{number:02}-{int(day):02}" if 1 <= number <= 12 else None
