"""The rows of the results' tables, with their numbers as text."""

import math
from typing import Any, NamedTuple

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.errors import count
from prefect_uq.report import ranking
from prefect_uq.report.ranking import NEGLIGIBLE, SHORT_LIST, Interval

_MOST_PAIRS = 10
_LEVELS = {"0.05": "5% point", "0.5": "median", "0.95": "95% point"}
# A number with more whole digits than the first gets an exponent.
_PLAIN_DIGITS, _DOUBLE_DIGITS = 6, 15


class Table(NamedTuple):
    """`folded` has the rows of inputs that matter little."""

    heads: tuple[str, ...]
    rows: list[tuple[str, ...]]
    folded: list[tuple[str, ...]]


class Overview(NamedTuple):
    """`shares[input][output]` is an interval or None. `others` counts the inputs left out."""

    shares: dict[str, dict[str, Interval | None]]
    others: int


def outwards(index: Interval, steps: int) -> tuple[float, float]:
    """Round the ends so that an interval never looks narrower than it is."""
    return math.floor(index["low"] * steps) / steps, math.ceil(index["high"] * steps) / steps


def interval(index: Interval) -> str:
    low, high = outwards(index, 1000)
    return f"{index['value']:.3f} [{low:.3f}, {high:.3f}]"


def input_value(value: object, digits: int) -> str:
    """Round a number, without giving one such as 15570 an exponent. Anything else stays whole."""
    return f"{float(f'{value:.{digits}g}'):g}" if isinstance(value, float) else str(value)


def percent(index: Interval) -> str:
    """Return the interval's ends alone, as "70% to 74%"."""
    return "{:.0%} to {:.0%}".format(*outwards(index, 100))


def sobol(snapshot: Snapshot, output: str) -> Table:
    shown, little = (
        [(ranking.label(snapshot, row.name), *map(interval, row[1:])) for row in rows]
        for rows in ranking.folded(ranking.ranked(snapshot, output))
    )
    if shown and (share := ranking.noise(snapshot, output)):
        shown.append(("(noise)", interval(share), ""))
    return Table(("input", "total [95% interval]", "first order"), shown, little)


def shapley(snapshot: Snapshot, output: str) -> Table:
    shown, little = (
        [(row.name, *map(interval, row[1:])) for row in rows]
        for rows in ranking.folded(ranking.singles(snapshot, output))
    )
    heads = ("single input", "Shapley effect", "full first order", "independent total")
    return Table(heads, shown, little)


def pairs(snapshot: Snapshot, output: str) -> Table:
    """List the stored second-order indices that matter, largest first."""
    second: dict[str, Any] = snapshot.summary["outputs"][output].get("second", {})
    found = [(a, b, index) for a, row in second.items() for b, index in row.items()]
    found = [pair for pair in found if (pair[2]["value"] or 0) >= NEGLIGIBLE]
    rows: list[tuple[str, ...]] = [
        (f"{ranking.label(snapshot, a)} × {ranking.label(snapshot, b)}", interval(index))
        for a, b, index in sorted(found, key=lambda pair: -pair[2]["value"])[:_MOST_PAIRS]
    ]
    return Table(("pair", "second order"), rows, [])


def overview(snapshot: Snapshot) -> Overview:
    """Set the inputs' leading shares against all the outputs, the largest first."""
    shares: dict[str, dict[str, Interval | None]] = {}
    for output in snapshot.outputs:
        for name, share in ranking.leading(snapshot, output).items():
            shares.setdefault(name, dict.fromkeys(snapshot.outputs))[output] = share
    known = {name: list(filter(None, row.values())) for name, row in shares.items()}
    names = sorted(known, key=lambda name: -max(index["value"] for index in known[name]))
    if len(names) > SHORT_LIST:
        names = [name for name in names if not all(map(ranking.matters_little, known[name]))]
    shown = {name: shares[name] for name in names}
    noise = {output: ranking.noise(snapshot, output) for output in snapshot.outputs}
    return Overview(
        shown | ({"(noise)": noise} if any(noise.values()) else {}), len(shares) - len(names)
    )


def statistics(snapshot: Snapshot, output: str) -> list[tuple[str, str]]:
    """Return the mean, standard deviation and main quantiles, each with its 95% interval."""
    found, layout = snapshot.summary["outputs"][output], snapshot.outputs[output]
    if found["mean"] is None:
        return []
    intervals, units = found["intervals"] or {}, f" {layout.units}" if layout.units else ""

    def row(value: float, ends: Interval | None) -> str:
        if not ends or None in ends.values() or ends["low"] == ends["high"]:
            return f"{value:.{_digits(value, found['std'] / 10)}g}{units}"
        digits = _digits(value, ends["high"] - ends["low"])
        return f"{value:.{digits}g} [{ends['low']:.{digits}g}, {ends['high']:.{digits}g}]{units}"

    over = f" over {count(layout.size, 'element')}" if layout.shape else ""
    rows = [
        (f"mean{over}", row(found["mean"], intervals.get("mean"))),
        ("standard deviation", row(found["std"], intervals.get("std"))),
    ]
    for level, name in _LEVELS.items() if found["quantiles"] else ():
        ends = intervals["quantiles"][level] if intervals else None
        rows.append((name, row(found["quantiles"][level], ends)))
    return rows


def _digits(value: float, width: float) -> int:
    """Return enough digits to show a width beside a value, and all its whole digits."""
    whole = len(f"{abs(value):.0f}")
    needed = 1 + len(f"{abs(value) / width:.0f}") if width else _DOUBLE_DIGITS // 2
    return min(max(needed, 3, whole if whole <= _PLAIN_DIGITS else 0), _DOUBLE_DIGITS)
