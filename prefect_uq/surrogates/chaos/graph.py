"""The polynomials of basis.py and their products, as parts of a graph."""

from collections.abc import Sequence

import numpy as np

from prefect_uq.surrogates.chaos.basis import Basis, Term
from prefect_uq.surrogates.graph.points import GraphPoints
from prefect_uq.surrogates.graph.tensors import Tensor, hstack


def table_graph(basis: Basis, points: GraphPoints, degree: int, inputs: list[int]) -> Tensor:
    """Return what `Basis.table` does, in shape (n, (degree + 1) · inputs)."""
    x, zeros = points.coordinates(inputs, basis.scale), np.zeros(len(inputs))
    rows, previous_norm = [points.constant(zeros), points.constant(zeros + 1)], zeros
    for k, (centres, norms) in enumerate(basis.recurrence[:degree]):
        centre, norm, live = centres[inputs, 0], norms[inputs, 0], k < basis.degrees[inputs]
        rows.append(((x - centre) * rows[-1] - rows[-2] * previous_norm) * (live / norm))
        previous_norm = norm
    return hstack(rows[1:])


def term_values_graph(table: Tensor, input_count: int, terms: Sequence[Term]) -> Tensor:
    """Return what `term_values` does, in shape (n, terms)."""
    width = max(1, *map(len, terms))
    # Shorter terms are filled up with the table's first column, which is 1.
    columns = np.zeros((width, len(terms)), int)
    for k, term in enumerate(terms):
        columns[: len(term), k] = [degree * input_count + i for i, degree in term]
    result = table.columns(columns[0])
    for factors in columns[1:]:
        result = result * table.columns(factors)
    return result
