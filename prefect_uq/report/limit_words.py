"""Probabilities in plain words."""

import math
from collections.abc import Callable
from typing import Any

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.report.names import MOST_NAMED, joined, named
from prefect_uq.report.ranking import NEGLIGIBLE, NOTABLE, SHORT_LIST
from prefect_uq.report.tables import Table, input_value
from prefect_uq.study.settings import Limit

# From this probability on, a percentage reads better than "1 in so many".
_COMMON = 0.1
_LARGE_NUMBERS = ((1e9, " billion"), (1e6, " million"), (1, ""))


def _two_digits(value: float, direction: Callable[[float], float] = round) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    # The inner rounding keeps a value of two digits from moving by its last bit.
    return direction(round(value / unit, 9)) * unit


def odds(probability: float, direction: int = 0) -> str:
    """Return "1 in 230" or "35%". A `direction` of 1 rounds the probability up, and -1 down."""
    ways: list[Any] = [round, math.ceil, math.floor]
    if probability >= _COMMON:
        percent = ways[direction](100 * probability)
        return f"{min(percent, 99) if not direction else percent}%"
    if not probability:
        return "0"
    number = _two_digits(1 / probability, ways[-direction])
    size, word = next(pair for pair in _LARGE_NUMBERS if number >= pair[0] * 0.999)
    return f"1 in {number / size:,g}{word}"


def event(snapshot: Snapshot, limit: Limit) -> str:
    """Return, say, "stress goes above 2.35e+08 Pa"."""
    layout = snapshot.outputs.get(limit.output)
    units = f" {layout.units}" if layout and layout.units else ""
    anywhere = " in any element" if layout and layout.shape else ""
    return f"{named(limit.output)} goes {limit.side} {limit.level:.6g}{units}{anywhere}"


def sentence(snapshot: Snapshot, name: str) -> str:
    found, limit = snapshot.probabilities.get(name), snapshot.study.probabilities[name]
    start = f"The chance that {event(snapshot, limit)}"
    if not found or not math.isfinite(found.value):
        return f"{start} is not known yet."
    if not found.low:
        text = f"{start} is at most {odds(found.high, 1)}."
        return text + (f" The best guess is {odds(found.value)}." if found.value else "")
    ends = f"{odds(found.low, -1)} to {odds(found.high, 1)}"
    return f"{start} is about {odds(found.value)} (95% interval: {ends})."


def numbers(snapshot: Snapshot, name: str) -> str:
    found = snapshot.probabilities.get(name)
    if not found or not math.isfinite(found.value):
        return ""
    low, high = found.low and _two_digits(found.low, math.floor), _two_digits(found.high, math.ceil)
    value = f"{found.value:.3g}" if found.value else "no estimate"
    return f"{value} [{low:.2g}, {high:.2g}]"


def drivers(snapshot: Snapshot, name: str) -> str:
    """Say which inputs are furthest from their usual values when the limit is passed."""
    profile = snapshot.profile(snapshot.study.probabilities[name])
    if not profile or not profile.likeliest:
        return ""
    leading = [
        f"{named(snapshot.inputs.names[k])} ({profile.drivers[k]:.0%})"
        for k in (-profile.drivers).argsort(kind="stable")[:MOST_NAMED]
        if profile.drivers[k] >= NOTABLE
    ]
    text = f"It is driven most by {joined(leading)}." if leading else "No one input drives that."
    if profile.medians_pass:
        text += " It happens even with every input at its median."
    elif len(profile.likeliest) > 1:
        text += f" It happens in {len(profile.likeliest)} separate regions of the inputs."
    return text


def likeliest_inputs(snapshot: Snapshot, name: str) -> Table:
    """List each input with its share in the failure, its median and its value in each region."""
    profile = snapshot.profile(snapshot.study.probabilities[name])
    if not profile or not profile.likeliest or profile.medians_pass:
        return Table((), [], [])
    regions = [f"region {k + 1} ({share:.0%})" for k, share in enumerate(profile.shares)]
    regions = regions if len(regions) > 1 else ["likeliest past the limit"]
    table = Table(("input", "share", "median", *regions), [], [])
    for k in (-profile.drivers).argsort(kind="stable"):
        input_name = snapshot.inputs.names[k]
        item = snapshot.inputs.sampled[input_name]
        units = f" ({item.spec['units']})" if "units" in item.spec else ""
        values = (item.as_given(x[k : k + 1])[0] for x in (profile.medians, *profile.likeliest))
        cells = (input_value(value, digits=4) for value in values)
        is_folded = (
            snapshot.inputs.d > SHORT_LIST and table.rows and profile.drivers[k] < NEGLIGIBLE
        )
        rows = table.folded if is_folded else table.rows
        rows.append((input_name + units, f"{profile.drivers[k]:.0%}", *cells))
    return table
