"""The terms and the joins of model.py as parts of a graph.

A join takes the polynomials' values (n, polynomials) and the width over which kinks are rounded. It
returns the outputs (n, 1).
"""

from collections.abc import Sequence

import numpy as np

from prefect_uq.surrogates.graph.points import GraphPoints
from prefect_uq.surrogates.graph.tensors import Tensor, hstack

# The exponential of a larger number overflows.
_MAX_EXPONENT = 700.0


def terms_at(
    points: GraphPoints, scale: int, linear: Sequence[int], curved: Sequence[int]
) -> Tensor:
    """Return what `Terms.at` does, in shape (n, terms)."""
    parts = [points.constant(1.0)]
    if linear:
        parts.append(points.columns(scale, linear))
    if curved:
        x, (i, j) = points.coordinates(curved, scale), np.triu_indices(len(curved))
        parts.append(x.columns(i) * x.columns(j) - (i == j).astype(float))
    return hstack(parts)


def one_switch(values: Tensor, width: float) -> Tensor:
    return _switches(values, gates=[1], heights=[2])


def two_switches(values: Tensor, width: float) -> Tensor:
    return _switches(values, gates=[1, 3], heights=[2, 4])


def _switches(values: Tensor, gates: list[int], heights: list[int]) -> Tensor:
    odds_against = (-values.columns(gates)).at_most(_MAX_EXPONENT).exp()
    return values.columns([0]) + (values.columns(heights) / (odds_against + 1)).row_sums()


def greatest(values: Tensor, width: float) -> Tensor:
    pieces = values.columns([1, 2, 3])
    top = pieces.row_maxima()
    return values.columns([0]) + top + ((pieces - top) / width).exp().row_sums().log() * width


def least(values: Tensor, width: float) -> Tensor:
    return -greatest(-values, width)


def hinges(values: Tensor, width: float) -> Tensor:
    scaled = values.columns([1, 2, 3, 4]) / width
    positive_parts = (scaled + (scaled * scaled + 1).sqrt()) * (width / 2)
    return values.columns([0]) + positive_parts @ np.array([[1.0], [1.0], [-1.0], [-1.0]])
