"""Dates and times as numbers, so that they can be an output's coordinates."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta

import numpy as np

from prefect_uq.arrays import Floats

# The units of coordinates that are dates. By the CF conventions, xarray decodes them to dates.
DATE_UNITS = "seconds since 1970-01-01"

_EPOCH = datetime(1970, 1, 1)
_HALF_A_DAY = 12 * 3600
# A time of day, or the time since the start, which may have more than 23 hours.
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?")
# The forms of a date that are tried, once its parts have been joined by slashes.
# Where two fit, the one with the month first comes first.
_DATE_FORMATS = (
    *("%Y/%m/%d", "%m/%d/%Y", "%d/%m/%Y", "%d/%b/%Y", "%b/%d/%Y", "%d/%B/%Y", "%B/%d/%Y"),
    *("%m/%d/%y", "%d/%m/%y", "%d/%b/%y"),
)
# A date, and then any time of day, which may be on a clock of twelve hours.
_DATE_AND_TIME = re.compile(r"(.*?)(?:,?\s+(\d+:[\d:.]+)\s*([ap]m)?)?", re.IGNORECASE | re.DOTALL)


def seconds_of(moment: date | str) -> float:
    """Return a date, or its ISO text, in `DATE_UNITS`. One with a time zone is taken to UTC."""
    if isinstance(moment, str):
        moment = datetime.fromisoformat(moment)
    if not isinstance(moment, datetime):
        moment = datetime(moment.year, moment.month, moment.day)
    if moment.tzinfo:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    return (moment - _EPOCH).total_seconds()


def date_text(seconds: float) -> str:
    """Write a number in `DATE_UNITS` as a date, with the time of day unless that is midnight."""
    return str(_EPOCH + timedelta(seconds=round(seconds))).removesuffix(" 00:00:00")


def clock_seconds(text: str) -> float:
    """Read a time such as 1:30 or 01:30:15 as seconds. Raises ValueError for anything else."""
    if not (match := _CLOCK.fullmatch(text)):
        raise ValueError(f"{text[:40]!r} is not a time")
    return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3] or 0)


def date_interpretations(texts: Sequence[str]) -> list[Floats]:
    """Return every different way to read the texts as dates, in `DATE_UNITS`.

    There are two if nothing shows whether the day or the month comes first, as in 06/01/2020.
    """
    with suppress(ValueError):
        return [np.array([seconds_of(text) for text in texts])]
    found: list[Floats] = []
    for date_format in _DATE_FORMATS:
        with suppress(ValueError):
            seconds = np.array([_in_format(text, date_format) for text in texts])
            if not any(np.array_equal(seconds, earlier) for earlier in found):
                found.append(seconds)
    return found


def _in_format(text: str, date_format: str) -> float:
    day, clock, half = _DATE_AND_TIME.fullmatch(text).groups()  # type: ignore[union-attr]
    midnight = seconds_of(datetime.strptime(re.sub(r"[-.,\s]+", "/", day), date_format))
    seconds = clock_seconds(clock) if clock else 0.0
    if half:
        seconds = seconds % _HALF_A_DAY + _HALF_A_DAY * (half.lower() == "pm")
    return midnight + seconds
