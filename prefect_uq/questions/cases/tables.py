"""Tables that set the cases side by side. They are made from each case's JSON summary."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from prefect_uq.display.blocks import MAX_UNFOLDED_ROWS, NEGLIGIBLE, ShareGrid, Table
from prefect_uq.display.numbers import Interval, interval, rounded
from prefect_uq.display.quantities import Scale, number, significant_digits
from prefect_uq.store.runs import Layout

# One output's entry in the summary, by the label of a case or an extreme.
Entries = Mapping[str, Mapping[str, Any]]

# The quantiles that are shown, by their key in the summary.
_LEVELS = {"0.05": "5% point", "0.95": "95% point"}
# A grid has a column for each case, unless they outnumber both the inputs and this.
_MAX_CASE_COLUMNS = 5
# The page has room for this many columns of numbers with their intervals.
_COLUMNS_ON_PAGE = 2
# The significant digits of a probability and of its interval's ends.
_PROBABILITY_DIGITS = 3
_UNKNOWN = "-"


def statistics(entries: Entries, layout: Layout) -> Table:
    """Return a row for each case, with the mean, the deviation and the outer quantiles."""
    known = {label: entry for label, entry in entries.items() if entry["mean"] is not None}
    scale = Scale.of(layout.units, (e[k] for e in known.values() for k in ("mean", "std")))
    levels = {} if layout.shape else _LEVELS
    mean = f"mean over {layout.size:,} elements" if layout.shape else "mean"
    heads = (mean, "standard deviation", *levels.values())
    table = Table(("case", *map(scale.label, heads)))
    for label, entry in entries.items() if known else ():
        cells = [_UNKNOWN] * len(heads)
        if label in known:
            ends = entry["intervals"] or {}
            pairs = [(entry[key], ends.get(key)) for key in ("mean", "std")]
            pairs += [(entry["quantiles"][k], ends and ends["quantiles"][k]) for k in levels]
            cells = [_estimate(*pair, entry["std"], Scale(size=scale.size)) for pair in pairs]
        table.rows.append((label, *cells))
    return table


def narrowed(table: Table) -> list[Table]:
    """Divide a table into some that fit the page, each with the first column."""
    parts = (slice(k, k + _COLUMNS_ON_PAGE) for k in range(1, len(table.heads), _COLUMNS_ON_PAGE))
    return [
        Table((table.heads[0], *table.heads[part]), [(row[0], *row[part]) for row in table.rows])
        for part in parts
    ]


def _estimate(value: float, ends: Interval | None, std: float, scale: Scale) -> str:
    if ends and None not in ends.values() and ends["low"] < ends["high"]:
        return scale.estimate(value, ends["low"], ends["high"])
    return scale.number(value, significant_digits(value / scale.size, std / scale.size / 10))


def shares(entries: Entries, kind: str) -> tuple[ShareGrid | None, int]:
    """Return one kind of index for each input and case, and how many inputs are left out."""
    rows: dict[str, dict[str, Interval | None]] = {}
    for label, entry in entries.items():
        for name, share in entry.get(kind, {}).items():
            if None not in share.values():
                rows.setdefault(name, dict.fromkeys(entries))[label] = share

    def largest(name: str, end: str) -> float:
        return max(share[end] for share in rows[name].values() if share)

    names = sorted(rows, key=lambda name: -largest(name, "value"))
    if len(names) > MAX_UNFOLDED_ROWS:
        names = [name for name in names if largest(name, "high") >= NEGLIGIBLE]
    if not names:
        return None, 0
    grid = ShareGrid("Input", {name: rows[name] for name in names})
    if len(entries) > max(len(names), _MAX_CASE_COLUMNS):
        grid = ShareGrid("Case", {k: {name: rows[name][k] for name in names} for k in entries})
    return grid, len(rows) - len(names)


def as_table(grid: ShareGrid, corner: str) -> Table:
    rows: list[tuple[str, ...]] = [
        (name, *(interval(share) if share else _UNKNOWN for share in row.values()))
        for name, row in grid.shares.items()
    ]
    return Table((corner, *next(iter(grid.shares.values()))), rows)


def probabilities(by_case: Mapping[str, Interval], in_any_case: Interval) -> Table:
    """Return a row for a limit's probability in each case, and one for that in any."""
    rows: list[tuple[str, ...]] = [
        (label, _probability(own)) for label, own in {**by_case, "(any)": in_any_case}.items()
    ]
    return Table(("case", "probability [95% interval]"), rows)


def _probability(found: Interval) -> str:
    if found["value"] is None:
        return _UNKNOWN
    value, low, high = found["value"], found["low"], found["high"]
    if not value:
        return f"at most {_outwards(high, math.ceil)}"
    ends = f"{_outwards(low, math.floor)}, {_outwards(high, math.ceil)}"
    return f"{number(value, _PROBABILITY_DIGITS)} [{ends}]"


def _outwards(end: float, direction: Callable[[float], float]) -> str:
    return number(end and rounded(end, _PROBABILITY_DIGITS, direction), _PROBABILITY_DIGITS)
