"""Which inputs could be held fixed, because they matter to no output and to no other answer."""

from collections.abc import Collection

import numpy as np

from prefect_uq.display.blocks import NEGLIGIBLE, NOTABLE
from prefect_uq.display.names import joined, named
from prefect_uq.questions.indices import ranking
from prefect_uq.questions.indices.results import IndexResults

# A correlated input may be fixed if that would move the output by under this share of its variance.
_MAX_FIXING_ERROR = 0.02
# If the inputs could together exceed this share of an output's variance, the sentence says so.
_MAX_JOINT_SHARE = 0.02
# An element of an array is ignored if its standard deviation is below this share of the largest.
_MIN_ELEMENT_SPREAD = 0.05


def needed_inputs(results: IndexResults) -> set[str]:
    """Return the inputs that may matter to some output."""
    bounds = [_negligible(results, output) for output in _varying(results)]
    return {name for name in results.inputs.names if not all(name in bound for bound in bounds)}


def _varying(results: IndexResults) -> list[str]:
    return [output for output, found in results.summary.items() if found["std"] != 0]


def sentence(results: IndexResults, needed: Collection[str]) -> str:
    """Name all the inputs that could be held fixed. `needed` has at least `needed_inputs`."""
    varying, names = _varying(results), [k for k in results.inputs.names if k not in needed]
    if not varying or not names:
        return ""
    bounds = [_negligible(results, output) for output in varying]
    outputs = named(varying[0]) if len(varying) == 1 else "every output"
    text = (
        f"{joined([named(name) for name in names], most=len(names))} could be held fixed: "
        f"{'it' if len(names) == 1 else 'each'} is involved in under {NEGLIGIBLE:.0%} of the "
        f"variance of {outputs}"
    )
    if results.study.probabilities:
        text += ", and has next to no part in violating any limit"
    together = min(max(sum(bound[name] for name in names) for bound in bounds), 1)
    is_notable = len(names) > 1 and together > _MAX_JOINT_SHARE
    return f"{text}. Together they could reach {together:.0%}." if is_notable else f"{text}."


def _negligible(results: IndexResults, output: str) -> dict[str, float]:
    """Return the inputs that surely matter little to an output, each with the most that it may."""
    inputs, bounds = results.inputs, dict[str, float]()
    for row in ranking.factors(results, output):
        # Inputs that are tied together can cancel, so their joint index says nothing of each.
        is_small = len(inputs.terms[row.name]) == 1 and row.total["high"] < NEGLIGIBLE
        if is_small and not _matters_in_places(results, output, row.name):
            bounds[row.name] = row.total["high"]
    # An array has no Shapley effects by element, which would show where a correlated input matters.
    return bounds if results.outputs[output].shape else _among_correlated(results, output) | bounds


def _matters_in_places(results: IndexResults, output: str, term: str) -> bool:
    """Tell whether an input matters to some element of an array, if not to the whole."""
    if not results.outputs[output].shape:
        return False
    found = results.stored.by_output[output]
    std, totals = found["std"].values, found["total_by_element"].sel(input=term).values
    return bool((totals[std >= _MIN_ELEMENT_SPREAD * np.nanmax(std)] >= NOTABLE).any())


def _among_correlated(results: IndexResults, output: str) -> dict[str, float]:
    """Return the correlated inputs that explain nothing, and that the simulator hardly uses.

    An input's independent total index counts only the part of an input that the others leave free,
    while fixing it takes away all of its spread. The variance inflation factor is their ratio. It
    is not known for an input that constraints tie to others, so none of those is returned.
    """
    inputs = results.inputs
    inflations, bounds = np.linalg.inv(inputs.copula).diagonal(), {}
    for row in ranking.singles(results, output):
        column = inputs.names.index(row.name)
        error = row.independent_total["high"] * inflations[column]
        is_correlated = np.count_nonzero(inputs.copula[column]) > 1
        is_small = row.shapley["high"] < NEGLIGIBLE and error < _MAX_FIXING_ERROR
        if is_correlated and is_small and not inputs.is_constrained[column]:
            bounds[row.name] = max(row.shapley["high"], error)
    return bounds
