"""What the indices of single, possibly correlated, inputs mean for a decision."""

import numpy as np

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.report import ranking
from prefect_uq.report.names import MOST_NAMED, all_named, named
from prefect_uq.report.ranking import NEGLIGIBLE, NOTABLE, Single
from prefect_uq.report.tables import percent

# An input has little effect of its own if that is under this part of its full first-order index.
_OWN_PART = 0.05
# The share of the variance by which fixing an input may move the output.
_HARMLESS = 0.02


def advice(snapshot: Snapshot, output: str) -> list[str]:
    """Say which input to measure, which only borrow their effect, and which can be fixed."""
    if not (rows := ranking.singles(snapshot, output)):
        return []
    overall = " for the array as a whole" * bool(snapshot.outputs[output].shape)
    return [
        *_to_measure(rows),
        *_borrowed(snapshot, rows),
        *_fixable(snapshot, rows, overall),
    ]


def _to_measure(rows: list[Single]) -> list[str]:
    rows = sorted(rows, key=lambda row: -row.full_first["value"])
    if not ranking.is_telling(best := rows[0].full_first):
        return []
    text = (
        f"Measure {named(rows[0].name)} first: knowing it would remove {best['value']:.0%} of the "
        f"variance ({percent(best)})."
    )
    if rivals := [row.name for row in rows[1:] if row.full_first["high"] >= best["low"]]:
        text += f" {all_named(rivals, 'or')} may do as well."
    return [text]


def _borrowed(snapshot: Snapshot, rows: list[Single]) -> list[str]:
    """Describe the inputs that explain much alone, and next to nothing once the rest are known."""
    names, copula = snapshot.inputs.names, snapshot.inputs.copula
    borrowers = [
        row
        for row in rows
        if row.full_first["low"] >= NOTABLE
        and row.independent_total["high"] < max(NEGLIGIBLE, _OWN_PART * row.full_first["value"])
    ]
    # A partner lends more as it explains more itself, and as the two are more alike.
    explains = np.zeros(len(names))
    for row in rows:
        explains[names.index(row.name)] = row.full_first["value"] * (row not in borrowers)
    by_partner: dict[str | None, list[Single]] = {}
    for row in borrowers:
        lent = explains * copula[names.index(row.name)] ** 2
        has_partner = lent.max() >= row.full_first["value"] / 2
        by_partner.setdefault(names[lent.argmax()] if has_partner else None, []).append(row)
    return [_through(partner, some) for partner, some in list(by_partner.items())[:MOST_NAMED]]


def _through(partner: str | None, rows: list[Single]) -> str:
    is_one = len(rows) == 1
    subject = all_named([row.name for row in rows])
    most = np.ceil(100 * max(row.independent_total["high"] for row in rows)) / 100
    own = f"once the other inputs are known, {'it' if is_one else 'each'} adds at most {most:.0%}."
    if partner:
        verb = "matters almost only through its" if is_one else "matter almost only through their"
        return f"{subject} {verb} correlation with {named(partner)}: {own}"
    # Two inputs that move as one can both look like this, however much the simulator uses them.
    return (
        f"{subject} {'tells' if is_one else 'tell'} little that correlated inputs do not: {own} "
        f"That is no reason to fix {'it' if is_one else 'them'}."
    )


def _fixable(snapshot: Snapshot, rows: list[Single], overall: str) -> list[str]:
    """Name the inputs that explain nothing, and that the simulator hardly uses.

    The independent total counts only the part of an input that the others leave free, while
    fixing it takes away all of its spread. The variance inflation factor is their ratio.
    """
    inflation = dict(
        zip(snapshot.inputs.names, np.linalg.inv(snapshot.inputs.copula).diagonal(), strict=True)
    )
    idle = [
        row.name
        for row in rows
        if row.shapley["high"] < NEGLIGIBLE
        and row.independent_total["high"] * inflation[row.name] < _HARMLESS
    ]
    if not idle:
        return []
    subject = "it explains" if len(idle) == 1 else "each explains"
    return [
        f"{all_named(idle)} can safely be fixed{overall}: {subject} under {NEGLIGIBLE:.0%} of the "
        "variance, counting its correlations and interactions."
    ]
