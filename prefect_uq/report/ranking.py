"""Which inputs lead, and which matter too little to show."""

from typing import NamedTuple, TypeVar

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.report.names import MOST_NAMED
from prefect_uq.sensitivity.shapley import KINDS

# Shares of the variance: one that may be ignored, and one worth naming.
NEGLIGIBLE, NOTABLE = 0.01, 0.05
# An interval this wide ranks nothing.
_UNINFORMATIVE = 0.6
# A list of up to this many inputs is shown whole.
SHORT_LIST = 10
Interval = dict[str, float]


class Term(NamedTuple):
    """The Sobol' indices of an input, a correlated block or a named group."""

    name: str
    total: Interval
    first: Interval


class Single(NamedTuple):
    """The indices of one input, whether or not it is correlated with others."""

    name: str
    shapley: Interval
    full_first: Interval
    independent_total: Interval


Row = TypeVar("Row", Term, Single)


def ranked(snapshot: Snapshot, output: str) -> list[Term]:
    """Return the inputs and then the named groups, each by falling total index."""
    found = snapshot.summary["outputs"][output]
    rows = [Term(name, total, found["first"][name]) for name, total in found["total"].items()]
    rows = [row for row in rows if row.total["value"] is not None]
    return sorted(rows, key=lambda row: (is_group(snapshot, row.name), -row.total["value"]))


def factors(snapshot: Snapshot, output: str) -> list[Term]:
    """Return `ranked` without the groups, which leaves terms that share no input."""
    return [row for row in ranked(snapshot, output) if not is_group(snapshot, row.name)]


def singles(snapshot: Snapshot, output: str) -> list[Single]:
    """Return the inputs by falling Shapley effect, or none if the study has no such indices."""
    found = snapshot.summary["outputs"][output]
    rows = [
        Single(name, *(found[kind][name] for kind in KINDS)) for name in found.get("shapley", ())
    ]
    rows = [row for row in rows if all(index["value"] is not None for index in row[1:])]
    return sorted(rows, key=lambda row: -row.shapley["value"])


def leading(snapshot: Snapshot, output: str) -> dict[str, Interval]:
    """Return the shares to lead with, largest first.

    These are the total indices, or for correlated inputs the Shapley effects.
    """
    if leads_by_shapley(snapshot) and (rows := singles(snapshot, output)):
        return {row.name: row.shapley for row in rows}
    return {label(snapshot, row.name): row.total for row in factors(snapshot, output)}


def leads_by_shapley(snapshot: Snapshot) -> bool:
    has_them = all("shapley" in found for found in snapshot.summary["outputs"].values())
    return snapshot.inputs.correlation is not None and has_them


def is_telling(index: Interval) -> bool:
    """Whether an input is known to matter, and roughly how much."""
    return index["low"] >= NEGLIGIBLE and index["high"] - index["low"] <= _UNINFORMATIVE


def matters_little(index: Interval) -> bool:
    return index["value"] < NEGLIGIBLE and index["high"] < NOTABLE


def folded(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """Split a long list into the rows to show and those to fold away."""
    little = [row for row in rows[1:] if all(map(matters_little, row[1:]))]
    if len(rows) <= SHORT_LIST or len(little) < 2:
        return rows, []
    return [row for row in rows if row not in little], little


def noise(snapshot: Snapshot, output: str) -> Interval | None:
    """Return the noise's share, unless there is none: a seed may change nothing."""
    share = snapshot.summary["outputs"][output]["noise"]
    return share if share and share["value"] else None


def is_group(snapshot: Snapshot, term: str) -> bool:
    return list(snapshot.inputs.terms).index(term) >= snapshot.inputs.factors


def label(snapshot: Snapshot, term: str) -> str:
    """Mark a group, and shorten the name that a large correlated block gets from its members."""
    if is_group(snapshot, term):
        return f"{term} (group)"
    members = [snapshot.inputs.names[column] for column in snapshot.inputs.terms[term]]
    if len(members) > MOST_NAMED and term == "+".join(members):
        return f"{members[0]} + {len(members) - 1} correlated inputs"
    return term
