"""Piecewise models: a few low-degree polynomials joined at a jump, a front or a kink.

Smooth surrogates oscillate around a jump and round off a kink. In these models the position of such
a *break* is itself fitted. The polynomial p₀ is a base that is always added, and the *form* says
how the others are joined to it. With s the logistic function, and p⁺ = max(p, 0):

    jump, front   p₀ + s(p₁) p₂
    two fronts    p₀ + s(p₁) p₂ + s(p₃) p₄
    least         p₀ + min(p₁, p₂, p₃)
    greatest      p₀ + max(p₁, p₂, p₃)
    hinges        p₀ + p₁⁺ + p₂⁺ − p₃⁺ − p₄⁺

A polynomial inside s is called a *gate*. Kinks are slightly rounded, so that every form can be
differentiated. The code calls the polynomials' coefficients `weights`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.surrogates.base import Model, blocks
from prefect_uq.surrogates.graph.points import GraphPoints
from prefect_uq.surrogates.graph.tensors import Tensor, hstack
from prefect_uq.surrogates.piecewise import graph
from prefect_uq.surrogates.space import Space

# Takes the polynomials' values (..., polynomials, n) and the width over which kinks are rounded.
# Returns the outputs, and their derivatives with respect to each polynomial's value.
Join = Callable[[Floats, float], tuple[Floats, Floats]]

# A kink is rounded over this many standard deviations of the output, too few to affect an index.
KINK_WIDTH = 0.01
# Exponents are raised to at least this value, at which the exponential is already negligible.
_MIN_EXPONENT = -50


def _switches(values: Floats, width: float) -> tuple[Floats, Floats]:
    """Join a base and pairs of polynomials (gate, height) as base + Σ logistic(gate) · height.

    Each height is thus switched on where its gate is positive. The derivatives are returned too.
    """
    on, heights = expit(values[..., 1::2, :]), values[..., 2::2, :]
    slopes = np.ones_like(values)
    slopes[..., 1::2, :], slopes[..., 2::2, :] = heights * on * (1 - on), on
    return values[..., 0, :] + (on * heights).sum(axis=-2), slopes


def _extreme(sign: float, values: Floats, width: float) -> tuple[Floats, Floats]:
    """Add to the base a smooth maximum of the other polynomials, or their minimum if `sign` is −1.

    The derivatives are returned too.
    """
    pieces = sign * values[..., 1:, :]
    top = pieces.max(axis=-2, keepdims=True)
    shares = np.exp(np.maximum((pieces - top) / width, _MIN_EXPONENT))
    total = shares.sum(axis=-2, keepdims=True)
    slopes = np.ones_like(values)
    slopes[..., 1:, :] = shares / total
    return values[..., 0, :] + sign * (top + width * np.log(total))[..., 0, :], slopes


def _hinges(values: Floats, width: float) -> tuple[Floats, Floats]:
    """Add to the base the positive parts of two polynomials, and subtract those of two more.

    The corner of each positive part is rounded over `width`. The derivatives are returned too.
    """
    signs, scaled = np.array([[1.0], [1.0], [-1.0], [-1.0]]), values[..., 1:, :] / width
    root = np.sqrt(scaled * scaled + 1)
    slopes = np.ones_like(values)
    slopes[..., 1:, :] = signs * (1 + scaled / root) / 2
    return values[..., 0, :] + width / 2 * (signs * (scaled + root)).sum(axis=-2), slopes


@dataclass(frozen=True)
class Form:
    """One way of joining polynomials into a piecewise model."""

    join: Join
    join_graph: Callable[[Tensor, float], Tensor]  # adds to a graph the outputs that `join` gives
    polynomials: int  # how many it joins, including the base
    gates: tuple[int, ...] = ()  # the polynomials whose sign switches another one on or off
    # Whether it takes a minimum or maximum. The base then needs only the minor inputs, because any
    # other term could be moved into the pieces.
    is_extreme: bool = False
    # Whether the output is discontinuous. Each run then lies wholly on one side, and the gate gives
    # the probability of that side. Otherwise the gate describes a gradual transition.
    jumps: bool = False


# Every form, by the name under which it is stored.
FORMS = {
    "jump": Form(_switches, graph.one_switch, 3, gates=(1,), jumps=True),
    "front": Form(_switches, graph.one_switch, 3, gates=(1,)),
    "two fronts": Form(_switches, graph.two_switches, 5, gates=(1, 3)),
    "least": Form(partial(_extreme, -1.0), graph.least, 4, is_extreme=True),
    "greatest": Form(partial(_extreme, 1.0), graph.greatest, 4, is_extreme=True),
    "hinges": Form(_hinges, graph.hinges, 5),
}


@dataclass(frozen=True)
class Terms:
    """The terms of the polynomials. The field names are also the keys of the stored JSON."""

    scale: int  # the scale of the inputs, one of those in space.py
    major: tuple[int, ...]  # the inputs that have a linear term in every polynomial
    minor: tuple[int, ...] = ()  # the inputs that have one in the base only, to save coefficients
    curved: tuple[int, ...] = ()  # the inputs whose squares and pairwise products are terms too

    def at(self, space: Space, points: Floats) -> Floats:
        """Return the values (terms, n) of the constant, the linear and the quadratic terms."""
        x = points[:, list(self.curved), self.scale].T
        i, j = np.triu_indices(len(x))
        linear = space.columns(points, self.scale, self.major + self.minor).T
        return np.vstack([np.ones(len(points)), linear, x[i] * x[j] - (i == j)[:, None]])

    def _counts(self, space: Space) -> list[int]:
        """Return the numbers of constant, major linear, minor linear and quadratic terms."""
        linear = (sum(map(space.width, inputs)) for inputs in (self.major, self.minor))
        return [1, *linear, len(self.curved) * (len(self.curved) + 1) // 2]

    def degrees(self, space: Space) -> Ints:
        return np.repeat([0, 1, 1, 2], self._counts(space))

    def free(self, space: Space, form: Form) -> Bools:
        """Return which coefficients (polynomials, terms) may differ from zero."""
        is_minor = np.repeat([False, False, True, False], self._counts(space))
        free = np.tile(~is_minor, (form.polynomials, 1))
        free[0] = is_minor if form.is_extreme else True
        return free


class Piecewise(Model):
    """One or more piecewise fits of the same form, each of which predicts one output column.

    `weights` has their coefficients, in shape (fits, polynomials, terms).
    """

    def __init__(self, space: Space, form: Form, terms: Terms, weights: Floats) -> None:
        self._space, self._form, self._terms, self._weights = space, form, terms, weights
        self.inputs = terms.major + terms.minor
        self.work = 8.0 * form.polynomials + weights.shape[-1]

    def predict(self, points: Floats) -> Floats:
        parts = [
            self._form.join(self._weights @ self._terms.at(self._space, points[b]), KINK_WIDTH)[0]
            for b in blocks(len(points), self._weights.shape[-1])
        ]
        return np.hstack(parts).T

    def graph(self, points: GraphPoints) -> Tensor:
        terms = self._terms
        at = graph.terms_at(points, terms.scale, terms.major + terms.minor, terms.curved)
        return hstack([self._form.join_graph(at @ fit.T, KINK_WIDTH) for fit in self._weights])
