"""The values that a formula reads, and how arrays with named dimensions are lined up."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prefect_uq.arrays import Ints
from prefect_uq.errors import InputError, listing
from prefect_uq.formulas.nodes import Node, quoted


@dataclass(frozen=True, eq=False)
class Variable:
    """An input or an output in n runs.

    `values` has the shape (n, *shape), and a first axis of length 1 stands for every run. It holds
    numbers, or for a category the values themselves, as objects or text. `dims` names the other
    axes, whose `coordinates` are numbers, labels or `numpy.datetime64`. If `categories` lists the
    values that a category can take, a comparison with any other is refused.
    """

    values: NDArray[Any]
    dims: tuple[str, ...] = ()
    coordinates: Mapping[str, Any] = field(default_factory=dict)
    categories: Sequence[Any] | None = None


@dataclass(frozen=True, eq=False)
class Dimension:
    """One dimension of an array. `positions` are those of its elements that are still selected."""

    name: str
    positions: Ints
    all_coordinates: NDArray[Any] | None

    @property
    def size(self) -> int:
        return len(self.positions)

    @property
    def coordinates(self) -> NDArray[Any] | None:
        return None if self.all_coordinates is None else self.all_coordinates[self.positions]

    def agrees_with(self, other: "Dimension") -> bool:
        """Tell whether the two have the same coordinates, as far as both have any."""
        ours, theirs = self.all_coordinates, other.all_coordinates
        return ours is None or theirs is None or np.array_equal(ours, theirs)


@dataclass(frozen=True, eq=False)
class Array:
    """The value of a part of a formula: an axis for the runs, then one for each dimension."""

    values: NDArray[Any]
    dimensions: tuple[Dimension, ...] = ()
    categories: Sequence[Any] | None = None

    @classmethod
    def of(cls, variable: Variable) -> "Array":
        values, dimensions = np.asarray(variable.values), []
        for name, size in zip(variable.dims, values.shape[1:], strict=True):
            given = variable.coordinates.get(name)
            coordinates = None if given is None else np.asarray(given)
            dimensions.append(Dimension(name, np.arange(size), coordinates))
        return cls(values, tuple(dimensions), variable.categories)

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(dimension.name for dimension in self.dimensions)

    @property
    def element_axes(self) -> tuple[int, ...]:
        return tuple(range(1, self.values.ndim))


def run_count(variables: Mapping[str, Variable]) -> int:
    lengths = (len(variable.values) for variable in variables.values())
    return next((length for length in lengths if length != 1), 1)


def aligned(
    arrays: Sequence[Array], node: Node, known: Collection[Variable], may_shift: bool = True
) -> tuple[list[NDArray[Any]], tuple[Dimension, ...]]:
    """Return the arrays' values in shapes that broadcast, and the dimensions of the result.

    `node` is the part of the formula that combines them. The result's dimensions must all belong
    to one of the `known` variables, since pairing each element of one array with each of another is
    seldom what was meant. With `may_shift`, parts of equal length are paired in order, as in
    ``y[1:] - y[:-1]``.
    """
    found: dict[str, Dimension] = {}
    widest_first = sorted(arrays, key=lambda array: -len(array.dimensions))
    for array in widest_first:
        for dimension in array.dimensions:
            first = found.setdefault(dimension.name, dimension)
            _check_pairing(first, dimension, node, may_shift)
    if len(found) > len(widest_first[0].dimensions) and not any(
        found.keys() <= set(variable.dims) for variable in known
    ):
        raise InputError(
            f"{quoted(node)} combines arrays over different dimensions ({listing(found)}). Give "
            "the outputs the same dimension, or reduce one with min, max or mean."
        )
    values = []
    for array in arrays:
        order = [1 + array.dims.index(name) for name in found if name in array.dims]
        shape = [own.size if name in array.dims else 1 for name, own in found.items()]
        values.append(array.values.transpose(0, *order).reshape(len(array.values), *shape))
    return values, tuple(found.values())


def _check_pairing(first: Dimension, other: Dimension, node: Node, may_shift: bool) -> None:
    if not first.agrees_with(other):
        raise InputError(
            f"{quoted(node)} combines arrays whose coordinates along {first.name!r} differ. Give "
            "them the same coordinates, or dimensions with different names."
        )
    if not (may_shift or np.array_equal(first.positions, other.positions)):
        raise InputError(
            f"{quoted(node)} joins different parts of {first.name!r} element by element. Select "
            "the same part of each array, or put any(...) around each condition."
        )
    if first.size != other.size:
        raise InputError(
            f"{quoted(node)} combines {first.size:,} elements along {first.name!r} with "
            f"{other.size:,}. Select the same part of each array."
        )
