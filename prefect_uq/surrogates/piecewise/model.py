"""A few polynomials joined at a jump, a front or a kink.

Smooth surrogates ring around a jump and round off a kink. Here the break itself has parameters.
The first polynomial is a base that is always added, and a `Form` says how the others join it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.surrogates.base import Model, blocks
from prefect_uq.surrogates.space import Space

# Maps polynomials' values (..., polynomials, n) and a kink's width to outputs and their slopes.
Join = Callable[[Floats, float], tuple[Floats, Floats]]

# A fitted kink is rounded over this many standard deviations, which matters to no index.
KINK_WIDTH = 0.01
_NEGLIGIBLE_EXPONENT = -50


def _switches(values: Floats, width: float) -> tuple[Floats, Floats]:
    """A base, plus for each further pair of polynomials the second where the first is positive."""
    on, heights = expit(values[..., 1::2, :]), values[..., 2::2, :]
    slopes = np.ones_like(values)
    slopes[..., 1::2, :], slopes[..., 2::2, :] = heights * on * (1 - on), on
    return values[..., 0, :] + (on * heights).sum(axis=-2), slopes


def _extreme(sign: float, values: Floats, width: float) -> tuple[Floats, Floats]:
    """A base, plus the greatest of the other polynomials, or with a negative sign the least."""
    rivals = sign * values[..., 1:, :]
    top = rivals.max(axis=-2, keepdims=True)
    shares = np.exp(np.maximum((rivals - top) / width, _NEGLIGIBLE_EXPONENT))
    total = shares.sum(axis=-2, keepdims=True)
    slopes = np.ones_like(values)
    slopes[..., 1:, :] = shares / total
    return values[..., 0, :] + sign * (top + width * np.log(total))[..., 0, :], slopes


def _hinges(values: Floats, width: float) -> tuple[Floats, Floats]:
    """A base, plus the positive parts of two polynomials, less those of two more."""
    signs, scaled = np.array([[1.0], [1.0], [-1.0], [-1.0]]), values[..., 1:, :] / width
    root = np.sqrt(scaled * scaled + 1)
    slopes = np.ones_like(values)
    slopes[..., 1:, :] = signs * (1 + scaled / root) / 2
    return values[..., 0, :] + width / 2 * (signs * (scaled + root)).sum(axis=-2), slopes


@dataclass(frozen=True)
class Form:
    """How polynomials are joined.

    `gates` are those whose sign throws a switch. With `has_rivals`, the pieces compete, and the
    base is left only the minor inputs. In a form that `jumps`, each run lies wholly on one side,
    and the gate gives the chance of that side instead of a gradual passage.
    """

    join: Join
    polynomials: int
    gates: tuple[int, ...] = ()
    has_rivals: bool = False
    jumps: bool = False


FORMS = {
    "jump": Form(_switches, 3, gates=(1,), jumps=True),
    "front": Form(_switches, 3, gates=(1,)),
    "two fronts": Form(_switches, 5, gates=(1, 3)),
    "least": Form(partial(_extreme, -1.0), 4, has_rivals=True),
    "greatest": Form(partial(_extreme, 1.0), 4, has_rivals=True),
    "hinges": Form(_hinges, 5),
}


@dataclass(frozen=True)
class Terms:
    """A constant, the `major` and `minor` inputs, and every product of two `curved` ones.

    Minor inputs enter the base alone, which keeps the coefficients few.
    """

    scale: int
    major: tuple[int, ...]
    minor: tuple[int, ...] = ()
    curved: tuple[int, ...] = ()

    def at(self, space: Space, points: Floats) -> Floats:
        """Return the terms' values (terms, n), each of mean zero but the first."""
        x = points[:, list(self.curved), self.scale].T
        i, j = np.triu_indices(len(x))
        linear = space.columns(points, self.scale, self.major + self.minor).T
        return np.vstack([np.ones(len(points)), linear, x[i] * x[j] - (i == j)[:, None]])

    def _counts(self, space: Space) -> list[int]:
        linear = (sum(map(space.width, inputs)) for inputs in (self.major, self.minor))
        return [1, *linear, len(self.curved) * (len(self.curved) + 1) // 2]

    def degrees(self, space: Space) -> Ints:
        return np.repeat([0, 1, 1, 2], self._counts(space))

    def free(self, space: Space, form: Form) -> Bools:
        """Return which coefficients (polynomials, terms) may differ from zero."""
        is_minor = np.repeat([False, False, True, False], self._counts(space))
        free = np.tile(~is_minor, (form.polynomials, 1))
        free[0] = is_minor if form.has_rivals else True
        return free


class Piecewise(Model):
    """`weights` is (fits, polynomials, terms), and each fit gives one column of the prediction."""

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
