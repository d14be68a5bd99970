"""Which inputs lead, and which matter too little to show."""

from typing import NamedTuple, TypeVar

from prefect_uq.display.blocks import MAX_UNFOLDED_ROWS, NEGLIGIBLE, NOTABLE
from prefect_uq.display.names import MAX_NAMED
from prefect_uq.display.numbers import Interval
from prefect_uq.questions.indices.results import IndexResults
from prefect_uq.sensitivity.shapley import KINDS

# An interval wider than this says too little to rank an input by.
_MAX_INFORMATIVE_WIDTH = 0.6


class Term(NamedTuple):
    """The Sobol' indices of an input, a set of correlated inputs, or a group the study names."""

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


def ranked(results: IndexResults, output: str) -> list[Term]:
    """Return the inputs and then the named groups, each by falling total index."""
    found = results.summary[output]
    rows = [Term(name, total, found["first"][name]) for name, total in found["total"].items()]
    rows = [row for row in rows if row.total["value"] is not None]
    return sorted(rows, key=lambda row: (is_group(results, row.name), -row.total["value"]))


def factors(results: IndexResults, output: str) -> list[Term]:
    """Return the independent inputs and the sets of correlated inputs, by falling total index.

    The groups of inputs that the study names are left out.
    """
    return [row for row in ranked(results, output) if not is_group(results, row.name)]


def singles(results: IndexResults, output: str) -> list[Single]:
    """Return the inputs by falling Shapley effect, or none if the study has no such indices."""
    found = results.summary[output]
    rows = [
        Single(name, *(found[kind][name] for kind in KINDS)) for name in found.get("shapley", ())
    ]
    rows = [row for row in rows if all(index["value"] is not None for index in row[1:])]
    return sorted(rows, key=lambda row: -row.shapley["value"])


def leading_shares(results: IndexResults, output: str) -> dict[str, Interval]:
    """Return the shares of the variance that summaries rank the inputs by, largest first.

    These are the total indices, or for correlated inputs the Shapley effects.
    """
    if ranks_by_shapley(results) and (rows := singles(results, output)):
        return {row.name: row.shapley for row in rows}
    return {label(results, row.name): row.total for row in factors(results, output)}


def ranks_by_shapley(results: IndexResults) -> bool:
    has_them = all("shapley" in found for found in results.summary.values())
    return results.inputs.are_dependent and has_them


def is_informative(index: Interval) -> bool:
    """Tell whether an index is surely not negligible, and its size is roughly known."""
    return index["low"] >= NEGLIGIBLE and index["high"] - index["low"] <= _MAX_INFORMATIVE_WIDTH


def matters_little(index: Interval) -> bool:
    return index["value"] < NEGLIGIBLE and index["high"] < NOTABLE


def folded(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """Split a long list into the rows to show and those that matter too little to show."""
    little = [row for row in rows[1:] if all(map(matters_little, row[1:]))]
    if len(rows) <= MAX_UNFOLDED_ROWS or len(little) < 2:
        return rows, []
    return [row for row in rows if row not in little], little


def noise(results: IndexResults, output: str) -> Interval | None:
    """Return the noise's share of the variance, or None if it is unknown or zero."""
    share = results.summary[output]["noise"]
    return share if share and share["value"] else None


def is_group(results: IndexResults, term: str) -> bool:
    return list(results.inputs.terms).index(term) >= results.inputs.factors


def label(results: IndexResults, term: str) -> str:
    """Return the name to display for an input, or a set of inputs, that has an index.

    A group that the study names is marked as one. A large set of correlated inputs is shortened.
    """
    if is_group(results, term):
        return f"{term} (group)"
    members = [results.inputs.names[column] for column in results.inputs.terms[term]]
    if len(members) > MAX_NAMED and term == "+".join(members):
        return f"{members[0]} + {len(members) - 1} {results.inputs.kind_of_dependence} inputs"
    return term
