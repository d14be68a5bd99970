"""What the indices of single, possibly correlated, inputs mean for a decision."""

import numpy as np

from prefect_uq.display.blocks import NEGLIGIBLE, NOTABLE
from prefect_uq.display.names import MAX_NAMED, all_named, named
from prefect_uq.display.numbers import percent
from prefect_uq.questions.indices import ranking
from prefect_uq.questions.indices.ranking import Single
from prefect_uq.questions.indices.results import IndexResults

# An input has little effect of its own if its independent total index is under this part of its
# full first-order index.
_MAX_OWN_PART = 0.05


def advice(results: IndexResults, output: str) -> list[str]:
    """Say which input to measure, and which matter only through others."""
    if not (rows := ranking.singles(results, output)):
        return []
    return [*_to_measure(rows), *_indirect(results, rows)]


def _to_measure(rows: list[Single]) -> list[str]:
    rows = sorted(rows, key=lambda row: -row.full_first["value"])
    if not ranking.is_informative(best := rows[0].full_first):
        return []
    text = (
        f"Measure {named(rows[0].name)} first: knowing it would remove {best['value']:.0%} of the "
        f"variance ({percent(best)})."
    )
    if alternatives := [row.name for row in rows[1:] if row.full_first["high"] >= best["low"]]:
        text += f" {all_named(alternatives, 'or')} may do as well."
    return [text]


def _indirect(results: IndexResults, rows: list[Single]) -> list[str]:
    """Describe the inputs that explain much alone, and next to nothing once the rest are known."""
    names, copula = results.inputs.names, results.inputs.copula
    indirect = [
        row
        for row in rows
        if row.full_first["low"] >= NOTABLE
        and row.independent_total["high"] < max(NEGLIGIBLE, _MAX_OWN_PART * row.full_first["value"])
    ]
    # The part of an input's effect that comes through another, correlated input is estimated as
    # that input's own share of the variance times their squared correlation.
    explains = np.zeros(len(names))
    for row in rows:
        explains[names.index(row.name)] = row.full_first["value"] * (row not in indirect)
    by_partner: dict[str | None, list[Single]] = {}
    for row in indirect:
        through = explains * copula[names.index(row.name)] ** 2
        has_partner = through.max() >= row.full_first["value"] / 2
        by_partner.setdefault(names[through.argmax()] if has_partner else None, []).append(row)
    kind = results.inputs.kind_of_dependence
    return [_through(partner, some, kind) for partner, some in list(by_partner.items())[:MAX_NAMED]]


def _through(partner: str | None, rows: list[Single], kind: str) -> str:
    is_one = len(rows) == 1
    subject = all_named([row.name for row in rows])
    most = np.ceil(100 * max(row.independent_total["high"] for row in rows)) / 100
    own = f"once the other inputs are known, {'it' if is_one else 'each'} adds at most {most:.0%}."
    if partner:
        verb = "matters almost only through its" if is_one else "matter almost only through their"
        return f"{subject} {verb} correlation with {named(partner)}: {own}"
    # Two inputs that move as one can both look like this, however much the simulator uses them.
    return (
        f"{subject} {'tells' if is_one else 'tell'} little that {kind} inputs do not: {own} "
        f"That is no reason to fix {'it' if is_one else 'them'}."
    )
