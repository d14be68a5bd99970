"""Numbers and intervals as text, and as plain data."""

import math
from collections.abc import Callable
from typing import Any

from prefect_uq.display.quantities import number

# The keys "value", "low" and "high".
Interval = dict[str, float]
# Those keys, each with the suffix that its variable has in the store.
ENDS = {"value": "", "low": "_low", "high": "_high"}
# From this probability on, a percentage reads better than "1 in so many".
_MIN_PERCENTAGE = 0.1
_LARGE_NUMBERS = ((1e9, " billion"), (1e6, " million"), (1, ""))


def finite_or_none(value: Any) -> float | None:
    """Return a number as JSON can hold it."""
    return float(value) if math.isfinite(value) else None


def as_interval(estimate: Any) -> dict[str, float | None]:
    """Return the value, low and high of anything that has them, or None for each."""
    return {end: finite_or_none(getattr(estimate, end, math.nan)) for end in ENDS}


def _rounded_outwards(share: Interval, steps: int) -> tuple[float, float]:
    """Round the ends to multiples of 1 / steps, so that the interval never looks narrower."""
    return math.floor(share["low"] * steps) / steps, math.ceil(share["high"] * steps) / steps


def interval(share: Interval) -> str:
    """Return, for example, "0.720 [0.701, 0.738]"."""
    low, high = _rounded_outwards(share, 1000)
    return f"{share['value']:.3f} [{low:.3f}, {high:.3f}]"


def percent(share: Interval) -> str:
    """Return the interval's ends alone, as "70% to 74%"."""
    return "{:.0%} to {:.0%}".format(*_rounded_outwards(share, 100))


def rounded(value: float, digits: int, direction: Callable[[float], float] = round) -> float:
    """Round a positive number to significant digits, with `round`, `floor` or `ceil`."""
    unit = 10.0 ** (math.floor(math.log10(value)) + 1 - digits)
    # Without the inner rounding, floating-point error could move a value that has those digits.
    return direction(round(value / unit, 9)) * unit


def odds(probability: float, direction: int = 0) -> str:
    """Return "1 in 230" or "35%". A `direction` of 1 rounds the probability up, and -1 down."""
    ways: list[Any] = [round, math.ceil, math.floor]
    if probability >= _MIN_PERCENTAGE:
        percentage = ways[direction](100 * probability)
        return f"{min(percentage, 99) if not direction else percentage}%"
    if not probability:
        return "0"
    one_in = rounded(1 / probability, 2, ways[-direction])
    size, word = next(pair for pair in _LARGE_NUMBERS if one_in >= pair[0] * 0.999)
    return f"1 in {one_in / size:,g}{word}"


def odds_range(low: float, high: float) -> str:
    """Return "1 in 300 to 1 in 270" or "2.8% to 17%", with both ends in the same form."""
    if 0 < low < _MIN_PERCENTAGE <= high:
        return f"{number(100 * rounded(low, 2, math.floor))}% to {odds(high, 1)}"
    return f"{odds(low, -1)} to {odds(high, 1)}"
