"""The tables of indices and statistics, with their numbers as text."""

from typing import Any, NamedTuple

from prefect_uq.display.blocks import MAX_UNFOLDED_ROWS, NEGLIGIBLE, Table
from prefect_uq.display.numbers import Interval, interval
from prefect_uq.display.quantities import Scale, significant_digits
from prefect_uq.errors import count
from prefect_uq.questions.indices import ranking
from prefect_uq.questions.indices.results import IndexResults

# The table of second-order indices lists at most this many pairs.
_MAX_PAIRS = 10
# The quantiles that are shown, by their key in the summary.
_LEVELS = {"0.05": "5% point", "0.5": "median", "0.95": "95% point"}


class Overview(NamedTuple):
    """`shares[input][output]` is an interval or None. `left_out` counts the negligible inputs."""

    shares: dict[str, dict[str, Interval | None]]
    left_out: int


def sobol(results: IndexResults, output: str) -> Table:
    shown, little = (
        [(ranking.label(results, row.name), *map(interval, row[1:])) for row in rows]
        for rows in ranking.folded(ranking.ranked(results, output))
    )
    if shown and (share := ranking.noise(results, output)):
        shown.append(("(noise)", interval(share), ""))
    return Table(("input", "total [95% interval]", "first order"), shown, little)


def shapley(results: IndexResults, output: str) -> Table:
    shown, little = (
        [(row.name, *map(interval, row[1:])) for row in rows]
        for rows in ranking.folded(ranking.singles(results, output))
    )
    heads = ("single input", "Shapley effect", "full first order", "independent total")
    return Table(heads, shown, little)


def pairs(results: IndexResults, output: str) -> Table:
    """List the stored second-order indices that matter, largest first."""
    second: dict[str, Any] = results.summary[output].get("second", {})
    found = [(a, b, index) for a, row in second.items() for b, index in row.items()]
    found = [pair for pair in found if (pair[2]["value"] or 0) >= NEGLIGIBLE]
    rows: list[tuple[str, ...]] = [
        (f"{ranking.label(results, a)} × {ranking.label(results, b)}", interval(index))
        for a, b, index in sorted(found, key=lambda pair: -pair[2]["value"])[:_MAX_PAIRS]
    ]
    return Table(("pair", "second order"), rows)


def overview(results: IndexResults) -> Overview:
    """Return each input's share of each output's variance, the most important input first."""
    shares: dict[str, dict[str, Interval | None]] = {}
    for output in results.outputs:
        for name, share in ranking.leading_shares(results, output).items():
            shares.setdefault(name, dict.fromkeys(results.outputs))[output] = share
    known = {name: list(filter(None, row.values())) for name, row in shares.items()}
    names = sorted(known, key=lambda name: -max(index["value"] for index in known[name]))
    if len(names) > MAX_UNFOLDED_ROWS:
        names = [name for name in names if not all(map(ranking.matters_little, known[name]))]
    shown = {name: shares[name] for name in names}
    noise = {output: ranking.noise(results, output) for output in results.outputs}
    return Overview(
        shown | ({"(noise)": noise} if any(noise.values()) else {}), len(shares) - len(names)
    )


def statistics(results: IndexResults, output: str) -> Table:
    """Return the mean, standard deviation and main quantiles, each with its 95% interval."""
    found, layout = results.summary[output], results.outputs[output]
    if found["mean"] is None:
        return Table()
    intervals = found["intervals"] or {}
    scale = Scale.of(layout.units, [found["mean"], found["std"]])

    def row(value: float, ends: Interval | None) -> str:
        if not ends or None in ends.values() or ends["low"] == ends["high"]:
            digits = significant_digits(value / scale.size, found["std"] / scale.size / 10)
            return scale.quantity(value, digits)
        return scale.estimate(value, ends["low"], ends["high"])

    over = f" over {count(layout.size, 'element')}" if layout.shape else ""
    rows: list[tuple[str, ...]] = [
        (f"mean{over}", row(found["mean"], intervals.get("mean"))),
        ("standard deviation", row(found["std"], intervals.get("std"))),
    ]
    for level, name in _LEVELS.items() if found["quantiles"] else ():
        ends = intervals["quantiles"][level] if intervals else None
        rows.append((name, row(found["quantiles"][level], ends)))
    return Table(rows=rows)
