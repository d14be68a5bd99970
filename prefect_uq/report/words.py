"""A campaign's results in plain words, for the terminal, the notebook and the report."""

import math
from collections.abc import Iterator
from typing import Any

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.errors import count, listing
from prefect_uq.report import limit_words
from prefect_uq.report.state_words import outcome, unseen

# Shares of the variance: one that may be ignored, one worth naming, and one that the inputs which
# could be held fixed may reach together without a word of caution.
NEGLIGIBLE, _NOTABLE, _TOGETHER = 0.01, 0.05, 0.02
# An interval this wide ranks nothing.
_UNINFORMATIVE = 0.6
# Interactions are mentioned if they surely carry this share.
_INTERACTING = 0.1
_MOST_PAIRS = 10
_LEVELS = {"0.05": "5% point", "0.5": "median", "0.95": "95% point"}
# A number with more whole digits than the first gets an exponent.
_PLAIN_DIGITS, _DOUBLE_DIGITS = 6, 15
Interval = dict[str, float]


def ranked(snapshot: Snapshot, output: str) -> list[tuple[str, Interval, Interval]]:
    """Return (name, total, first) by falling total index: the inputs, then the named groups."""
    found = snapshot.summary["outputs"][output]
    rows = [(name, total, found["first"][name]) for name, total in found["total"].items()]
    k = snapshot.inputs.factors
    parts = ([row for row in part if row[1]["value"] is not None] for part in (rows[:k], rows[k:]))
    return [row for part in parts for row in sorted(part, key=lambda row: -row[1]["value"])]


def is_group(snapshot: Snapshot, term: str) -> bool:
    return list(snapshot.inputs.terms).index(term) >= snapshot.inputs.factors


def label(snapshot: Snapshot, term: str) -> str:
    return f"{term} (group)" if is_group(snapshot, term) else term


def _outwards(index: Interval, steps: int) -> tuple[float, float]:
    """Round the ends so that an interval never looks narrower than it is."""
    return math.floor(index["low"] * steps) / steps, math.ceil(index["high"] * steps) / steps


def interval(index: Interval) -> str:
    low, high = _outwards(index, 1000)
    return f"{index['value']:.3f} [{low:.3f}, {high:.3f}]"


def _joined(names: list[str], most: int = 6) -> str:
    if len(names) == 1 or len(names) > most:
        return listing(names, most)
    return f"{', '.join(names[:-1])} and {names[-1]}"


def noise(snapshot: Snapshot, output: str) -> Interval | None:
    """Return the noise's share, unless there is none: a seed may change nothing."""
    share = snapshot.summary["outputs"][output]["noise"]
    return share if share and share["value"] else None


def finding(snapshot: Snapshot, output: str) -> str:
    """Say which inputs matter, claiming no more than the intervals allow."""
    text = _inputs_that_matter(snapshot, output)
    if share := noise(snapshot, output):
        low, high = _outwards(share, 100)
        text += (
            f" Noise, which remains when every input is fixed, makes {share['value']:.0%} of the "
            f"variance ({low:.0%} to {high:.0%})."
        )
    return text


def _inputs_that_matter(snapshot: Snapshot, output: str) -> str:
    rows = [row for row in ranked(snapshot, output) if not is_group(snapshot, row[0])]
    if not rows:
        if output in snapshot.sensitivity and snapshot.summary["outputs"][output]["std"] == 0:
            return f"{output} did not vary."
        return f"There are no indices for {output} yet."
    name, top, _ = rows[0]
    if top["low"] < NEGLIGIBLE or top["high"] - top["low"] > _UNINFORMATIVE:
        return f"The runs so far cannot tell which inputs matter for {output}."
    rivals = [row[0] for row in rows if row[1]["high"] >= top["low"]]
    low, high = _outwards(top, 100)
    share = f"{top['value']:.0%} of its variance ({low:.0%} to {high:.0%})"
    text = f"{output} depends most on {name}, which is involved in {share}."
    if len(rivals) > 1:
        text = f"{output} depends most on {_joined(rivals)}, whose intervals overlap. "
        text += f"The highest, {name}, is involved in {share}."
    others = [
        f"{n} ({t['value']:.0%})" for n, t, _ in rows if n not in rivals and t["value"] >= _NOTABLE
    ]
    if others:
        text += f" Next come{'s' * (len(others) == 1)} {_joined(others, 4)}."
    if idle := {n: total["high"] for n, total, _ in rows if total["high"] < NEGLIGIBLE}:
        verdict = "could be held fixed"
        if snapshot.outputs[output].shape:
            verdict = f"matter{'s' * (len(idle) == 1)} little overall"
        text += f" {_joined(list(idle))} {verdict}: under 1%{' each' * (len(idle) > 1)}"
        together = sum(idle.values())
        text += f", but up to {min(together, 1):.0%} together." if together > _TOGETHER else "."
    parts = [first for _, _, first in rows] + list(filter(None, [noise(snapshot, output)]))
    if sum(part["high"] for part in parts) < 1 - _INTERACTING:
        alone = sum(part["value"] for part in parts)
        text += f" Interactions between inputs carry about {1 - alone:.0%}."
    return text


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


def basis(snapshot: Snapshot, output: str) -> str:
    """Say what an output's results come from."""
    found = snapshot.summary["outputs"][output]
    if found["mean"] is None:
        return "no results yet"
    text = "from the runs themselves"
    if found["index_error"] is not None and snapshot.study.sensitivity.method != "direct":
        text = "from a surrogate of unknown error"
    if found["cv_error"] is not None:
        name = found["surrogate"].replace("_", " ")
        text = f"{name} surrogate with cv_error {found['cv_error']:.2g}"
    return text + "; indices weighted by variance" * bool(snapshot.outputs[output].shape)


def _digits(value: float, width: float) -> int:
    """Return enough digits to show a width beside a value, and all its whole digits."""
    whole = len(f"{abs(value):.0f}")
    needed = 1 + len(f"{abs(value) / width:.0f}") if width else _DOUBLE_DIGITS // 2
    return min(max(needed, 3, whole if whole <= _PLAIN_DIGITS else 0), _DOUBLE_DIGITS)


def interactions(snapshot: Snapshot, output: str) -> Iterator[tuple[str, Interval]]:
    """Yield the stored second-order indices that matter, largest first."""
    second: dict[str, Any] = snapshot.summary["outputs"][output].get("second", {})
    pairs = [(f"{a} × {b}", i) for a, row in second.items() for b, i in row.items() if i["value"]]
    for name, index in sorted(pairs, key=lambda pair: -pair[1]["value"])[:_MOST_PAIRS]:
        if index["value"] >= NEGLIGIBLE:
            yield name, index


def plain_text(snapshot: Snapshot) -> str:
    lines = []
    for output in snapshot.outputs:
        rows = [
            (label(snapshot, n), interval(t), interval(f)) for n, t, f in ranked(snapshot, output)
        ]
        lines += [f"{output}: {basis(snapshot, output)}", ""]
        if described := statistics(snapshot, output):
            width = max(len(name) for name, _ in described)
            lines += [*(f"  {name:<{width}}   {text}" for name, text in described), ""]
        if rows and (share := noise(snapshot, output)):
            rows.append(("(noise)", interval(share), ""))
        if rows:
            pairs = [(name, interval(index), "") for name, index in interactions(snapshot, output)]
            rows = [("input", "total [95% interval]", "first order"), *rows]
            rows += [("", "", ""), ("pair", "second order", ""), *pairs] if pairs else []
            width = max(len(row[0]) for row in rows)
            lines += [f"  {a:<{width}}   {b:<20}   {c}".rstrip() for a, b, c in rows]
            lines += ["", finding(snapshot, output), ""]
    for name in snapshot.study.probabilities:
        lines += [
            f"{name}: {limit_words.numbers(snapshot, name)}",
            limit_words.sentence(snapshot, name),
            "",
        ]
    lines += [f"Warning: {warning}" for warning in snapshot.summary["warnings"]]
    return "\n".join([*lines, *filter(None, [unseen(snapshot)]), outcome(snapshot)])
