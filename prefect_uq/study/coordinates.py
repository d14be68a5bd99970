"""The forms in which a study may give an array output's coordinates."""

from datetime import date
from typing import Any

import numpy as np

from prefect_uq import limits
from prefect_uq.errors import choices
from prefect_uq.files.dates import DATE_UNITS, seconds_of

_REQUIRED_KEYS = ("start", "stop", "count")
_KEYS = (*_REQUIRED_KEYS, "spacing", "units")


def parse_coordinates(given: Any) -> tuple[Any, str | None]:
    """Return the coordinates as a list of numbers, and their units if the form implies any.

    `given` is a list of numbers or of dates, or a table that describes evenly spaced ones.
    Anything else is returned as it is, for the study's model to refuse.
    """
    if isinstance(given, dict):
        return _evenly_spaced(given)
    if isinstance(given, list) and given and all(isinstance(item, date | str) for item in given):
        return [_date(item) for item in given], DATE_UNITS
    return given, None


def _date(given: date | str) -> float:
    try:
        return seconds_of(given)
    except ValueError:
        raise ValueError(
            f"{given!r:.40} is not a date. Write 2020-06-01 or 2020-06-01T14:30:00, "
            "or a number without quotes."
        ) from None


def _evenly_spaced(table: dict[str, Any]) -> tuple[list[float], str | None]:
    for key in table:
        if key not in _KEYS:
            raise ValueError(f"has the unknown key {key!r}. {choices(key, _KEYS, 'keys here')}")
    start, stop, count = (table.get(key) for key in _REQUIRED_KEYS)
    spacing, units = table.get("spacing", "linear"), table.get("units")
    if spacing not in ("linear", "log"):
        raise ValueError(f'spacing must be "linear" or "log", but is {spacing!r:.40}.')
    if isinstance(start, date | str) and isinstance(stop, date | str):
        if units is not None or spacing == "log":
            raise ValueError("dates take no units and no logarithmic spacing. Remove that key.")
        start, stop, units = _date(start), _date(stop), DATE_UNITS
    ends: list[Any] = [start, stop]
    if not all(type(end) in (int, float) for end in ends) or not (
        type(count) in (int, float) and count in range(1, limits.OUTPUT_ELEMENTS + 1)
    ):
        raise ValueError(
            "must be a list, or a table of start and stop (two numbers or two dates) and a count "
            f"from 1 to {limits.OUTPUT_ELEMENTS:,}."
        )
    if spacing == "log" and min(ends) <= 0:
        raise ValueError('with spacing = "log", start and stop must be above 0.')
    spaced: Any = np.geomspace if spacing == "log" else np.linspace
    return spaced(*ends, int(table["count"])).tolist(), units
