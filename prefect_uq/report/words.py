"""A campaign's results in plain words, for the terminal, the notebook and the report."""

import math
from collections.abc import Iterator
from typing import Any

from prefect_uq.analysis import stopping
from prefect_uq.analysis.forecast import standing
from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.errors import count, listing
from prefect_uq.store.metadata import State

NEGLIGIBLE = 0.01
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


def finding(snapshot: Snapshot, output: str) -> str:
    """Say which inputs matter, claiming no more than the intervals allow."""
    rows = [row for row in ranked(snapshot, output) if not is_group(snapshot, row[0])]
    if not rows:
        if output in snapshot.sensitivity and snapshot.summary["outputs"][output]["std"] == 0:
            return f"{output} did not vary."
        return f"There are no indices for {output} yet."
    name, top, _ = rows[0]
    if top["low"] < NEGLIGIBLE or top["high"] - top["low"] > 0.6:
        return f"The runs so far cannot tell which inputs matter for {output}."
    rivals = [row[0] for row in rows if row[1]["high"] >= top["low"]]
    low, high = _outwards(top, 100)
    share = f"{top['value']:.0%} of its variance ({low:.0%} to {high:.0%})"
    text = f"{output} depends most on {name}, which is involved in {share}."
    if len(rivals) > 1:
        text = f"{output} depends most on {_joined(rivals)}, whose intervals overlap. "
        text += f"The highest, {name}, is involved in {share}."
    others = [
        f"{n} ({t['value']:.0%})" for n, t, _ in rows if n not in rivals and t["value"] >= 0.05
    ]
    if others:
        text += f" Next come{'s' * (len(others) == 1)} {_joined(others, 4)}."
    if idle := {n: total["high"] for n, total, _ in rows if total["high"] < NEGLIGIBLE}:
        verdict = "could be held fixed"
        if snapshot.outputs[output].shape:
            verdict = f"matter{'s' * (len(idle) == 1)} little overall"
        text += f" {_joined(list(idle))} {verdict}: under 1%{' each' * (len(idle) > 1)}"
        together = sum(idle.values())
        text += f", but up to {min(together, 1):.0%} together." if together > 0.02 else "."
    if sum(first["high"] for _, _, first in rows) < 0.9:
        alone = sum(first["value"] for _, _, first in rows)
        text += f" Interactions between inputs carry about {1 - alone:.0%}."
    return text


def statistics(snapshot: Snapshot, output: str) -> str:
    found, layout = snapshot.summary["outputs"][output], snapshot.outputs[output]
    if found["mean"] is None:
        return ""
    units = f" {layout.units}" if layout.units else ""
    digits = _digits(found["mean"], found["std"])
    text = f"mean {found['mean']:.{digits}g}{units}, standard deviation {found['std']:.3g}"
    if quantiles := found["quantiles"]:
        text += f", 90% between {quantiles['0.05']:.{digits}g} and {quantiles['0.95']:.{digits}g}"
    else:
        text += f" over {count(layout.size, 'element')}, indices weighted by variance"
    if found["cv_error"] is not None:
        text += f"; {found['surrogate'].replace('_', ' ')} with cv_error {found['cv_error']:.2g}"
    return text


def _digits(mean: float, std: float) -> int:
    """Return enough digits for the spread to show beside the mean."""
    return min(3 + len(f"{abs(mean) / std:.0f}"), 15) if std else 6


def runs(snapshot: Snapshot, done: str = "") -> str:
    counts = snapshot.summary["runs"]
    notes = {
        "imported": snapshot.imported,
        "failed": counts["failed"],
        "pending": counts["pending"],
    }
    extra = ", ".join(f"{n:,} {kind}" for kind, n in notes.items() if n)
    return count(counts["done"], "run") + done + (f" ({extra})" if extra else "")


def outcome(snapshot: Snapshot) -> str:
    """Say where the campaign stands and why."""
    now = standing(snapshot.history, snapshot.study.stop)
    because = f": {now}." if now else "."
    met = now and now.error <= now.target
    match snapshot.state:
        case State.CONVERGED:
            return f"Converged after {runs(snapshot)}" + (because if met else ".")
        case State.BUDGET_EXHAUSTED if met:
            return f"Out of budget after {runs(snapshot)}, with values of an input still untried."
        case State.STALLED if stopping.has_run_everything(snapshot.history):
            return (
                f"Stopped after {runs(snapshot)}, which cover every combination of inputs{because}"
            )
        case State.BUDGET_EXHAUSTED:
            return f"Not converged, and out of budget after {runs(snapshot)}{because}"
        case State.STALLED:
            return f"Not converged, and the error stopped falling after {runs(snapshot)}{because}"
        case State.FAILED:
            return f"Stopped by failures, with {runs(snapshot, ' done')}."
    return f"In progress, with {runs(snapshot, ' done')}{because}"


def next_step(snapshot: Snapshot) -> str:
    study = snapshot.study
    match snapshot.state:
        case State.CONVERGED if snapshot.failures:
            return "To try the failed runs again, use `prefect-uq retry`, then run again."
        case State.CONVERGED:
            verb = "lower" if study.stop.index_error else "set"
            return (
                f"For narrower intervals, {verb} stop.index_error and run again. No run is "
                "repeated."
            )
        case State.BUDGET_EXHAUSTED if snapshot.design_is_spent:
            return (
                f"A {study.design.method} design cannot grow. Start a new campaign with a "
                "larger one."
            )
        case State.BUDGET_EXHAUSTED:
            return "To go on, raise stop.max_runs and run again. No run is repeated."
        case State.STALLED if stopping.has_run_everything(snapshot.history):
            return (
                "The indices come from the runs themselves, and more runs would only repeat them. "
                "Judge such a study by stop.index_error alone."
            )
        case State.STALLED:
            return (
                "The simulator may be noisy, or too rough for a surrogate. Reduce its noise, "
                "accept a larger error, or set stop.on_stall = false to go on regardless."
            )
        case State.FAILED if snapshot.summary["runs"]["done"]:
            return "Repair the cause and use `prefect-uq retry`, or raise stop.max_failed_share."
        case State.FAILED:
            return "Repair the cause, try it with `prefect-uq check`, and run again."
    if study.simulator.function is None and not study.simulator.command:
        return "To go on, use `prefect-uq ask` and `prefect-uq tell`."
    return "`prefect-uq run` goes on from here."


def interactions(snapshot: Snapshot, output: str) -> Iterator[tuple[str, Interval]]:
    """Yield the stored second-order indices that matter, largest first."""
    second: dict[str, Any] = snapshot.summary["outputs"][output].get("second", {})
    pairs = [(f"{a} × {b}", i) for a, row in second.items() for b, i in row.items() if i["value"]]
    for name, index in sorted(pairs, key=lambda pair: -pair[1]["value"])[:10]:
        if index["value"] >= NEGLIGIBLE:
            yield name, index


def plain_text(snapshot: Snapshot) -> str:
    lines = []
    for output in snapshot.outputs:
        rows = [
            (label(snapshot, n), interval(t), interval(f)) for n, t, f in ranked(snapshot, output)
        ]
        lines += [f"{output}: {statistics(snapshot, output) or 'no results yet'}", ""]
        if rows:
            pairs = [(name, interval(index), "") for name, index in interactions(snapshot, output)]
            rows = [("input", "total [95% interval]", "first order"), *rows]
            rows += [("", "", ""), ("pair", "second order", ""), *pairs] if pairs else []
            width = max(len(row[0]) for row in rows)
            lines += [f"  {a:<{width}}   {b:<20}   {c}".rstrip() for a, b, c in rows]
            lines += ["", finding(snapshot, output), ""]
    lines += [f"Warning: {warning}" for warning in snapshot.summary["warnings"]]
    return "\n".join([*lines, outcome(snapshot)])
