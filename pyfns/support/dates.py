"""Reading dates from text, without guessing."""

from __future__ import annotations

import datetime as dt
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from zoneinfo import ZoneInfo

_ZONED = re.compile(r"(.+)\[([\w/+-]+)\]")  # as in 2024-03-31 12:00+13:00[Pacific/Auckland]
_DEFAULTS = dt.datetime(2000, 1, 1), dt.datetime(2004, 2, 1)


def read_dates(texts: Sequence[str]) -> list[list[dt.datetime | None]]:
    """The ways to read all the `texts`: one, or two where the day or the month may come first in them all.

    Text that is no date gives None. A date needs a year of four digits, and a month.
    """
    readings = [[_read(text, day_first) for text in texts] for day_first in (True, False)]
    fewest = min(reading.count(None) for reading in readings)
    best = [reading for reading in readings if reading.count(None) == fewest]
    return best[:1] if fewest or best[0] == best[-1] else best


def _read(text: str, day_first: bool) -> dt.datetime | None:
    from dateutil import parser

    if zoned := _ZONED.fullmatch(text):
        with suppress(ValueError, LookupError):
            time = dt.datetime.fromisoformat(zoned[1])
            return (
                time.astimezone(ZoneInfo(zoned[2]))
                if time.tzinfo
                else time.replace(tzinfo=ZoneInfo(zoned[2]))
            )
        return _read(zoned[1], day_first)
    with suppress(ValueError):
        return dt.datetime.fromisoformat(text)
    if not re.search(r"(?<!\d)\d{4}(?!\d)", text):
        return None
    year_first = text[:4].isdecimal()
    with suppress(ValueError, OverflowError, parser.UnknownTimezoneWarning), warnings.catch_warnings():
        warnings.simplefilter("error", parser.UnknownTimezoneWarning)
        time, again = (
            parser.parse(text, dayfirst=day_first and not year_first, default=each) for each in _DEFAULTS
        )
        # dateutil fills in what is lacking, and swaps the day and the month where only that makes a date.
        numbers = re.match(r"(\d\d?)[-/. ](\d\d?)[-/. ]\d{4}", text)
        return time if time == again and not (numbers and time.month != int(numbers[1 + day_first])) else None
    return None
