"""Recording arithmetic as a graph of ONNX operators, in double precision.

A `Tensor` stands for an array whose first axis is the batch of points. Arithmetic on it follows
NumPy's rules of broadcasting, and adds nodes to its `Graph`.

Only operators that onnxruntime has for float64 may be used, which leaves out Erf and Softplus among
others. Its optimiser also reads some constants in single precision. `Tensor` avoids those cases.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from prefect_uq.arrays import Floats

# The version of ONNX's operator set to which the nodes belong.
OPSET = 18


@dataclass(frozen=True)
class Node:
    """One use of an operator. Its operands and its result are tensors' numbers."""

    operator: str
    operands: tuple[int, ...]
    result: int
    attributes: dict[str, Any]


class Graph:
    """The nodes in the order of their evaluation, and the constants by their tensors' numbers."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.constants: dict[int, np.ndarray] = {}
        self._by_contents: dict[tuple[str, tuple[int, ...], bytes], Tensor] = {}
        self._count = 0

    def new_tensor(self) -> "Tensor":
        """Return a tensor that no node computes yet, such as an input of the graph."""
        self._count += 1
        return Tensor(self, self._count)

    def constant(self, value: ArrayLike, dtype: type = np.float64) -> "Tensor":
        """Return a constant tensor. Equal constants are stored once."""
        array: np.ndarray = np.array(value, dtype, order="C")
        key = (array.dtype.str, array.shape, array.tobytes())
        if key not in self._by_contents:
            self._by_contents[key] = tensor = self.new_tensor()
            self.constants[tensor.number] = array
        return self._by_contents[key]

    def integers(self, value: ArrayLike) -> "Tensor":
        """Return a constant of the type that indices, axes and shapes have."""
        return self.constant(value, np.int64)

    def apply(self, operator: str, *operands: "Operand", **attributes: Any) -> "Tensor":
        """Add a node and return its result. An operand that is no tensor becomes a constant."""
        tensors = [one if isinstance(one, Tensor) else self.constant(one) for one in operands]
        result = self.new_tensor()
        numbers = tuple(tensor.number for tensor in tensors)
        self.nodes.append(Node(operator, numbers, result.number, attributes))
        return result


@dataclass(frozen=True, eq=False)
class Tensor:
    """An array that the graph will compute."""

    graph: Graph
    number: int

    # This makes NumPy leave `array * tensor` to the tensor's reflected methods.
    __array_ufunc__ = None

    def apply(self, operator: str, *others: "Operand", **attributes: Any) -> "Tensor":
        """Apply an operator with this tensor as its first operand."""
        return self.graph.apply(operator, self, *others, **attributes)

    def __add__(self, other: "Operand") -> "Tensor":
        # onnxruntime drops the Add of a constant that is 0 in single precision, but never a Sum.
        return self.apply("Sum" if _only_rounds_to(0, other) else "Add", other)

    def __sub__(self, other: "Operand") -> "Tensor":
        return self.apply("Sub", other) if isinstance(other, Tensor) else self + -other

    def __rsub__(self, other: "Operand") -> "Tensor":
        return -self + other

    def __mul__(self, other: "Operand") -> "Tensor":
        return self._scaled("Mul", other)

    def __truediv__(self, other: "Operand") -> "Tensor":
        return self._scaled("Div", other)

    __radd__, __rmul__ = __add__, __mul__

    def _scaled(self, operator: str, other: "Operand") -> "Tensor":
        # onnxruntime drops a factor that is 1 in single precision. Halving and doubling are exact.
        if _only_rounds_to(1, other):
            return self.apply(operator, other / 2).apply(operator, 2.0)
        return self.apply(operator, other)

    def __neg__(self) -> "Tensor":
        return self.apply("Neg")

    def __abs__(self) -> "Tensor":
        return self.apply("Abs")

    def __matmul__(self, matrix: Floats) -> "Tensor":
        # onnxruntime would merge a MatMul with a factor next to it, in single precision.
        return self.apply("Gemm", matrix)

    def __le__(self, other: "Operand") -> "Tensor":
        return self.apply("LessOrEqual", other)

    def __ge__(self, other: "Operand") -> "Tensor":
        return self.apply("GreaterOrEqual", other)

    def __and__(self, other: "Tensor") -> "Tensor":
        return self.apply("And", other)

    def equals(self, other: "Operand") -> "Tensor":
        return self.apply("Equal", other)

    def where(self, if_true: "Operand", if_false: "Operand") -> "Tensor":
        """Choose between two values by this tensor of conditions."""
        return self.apply("Where", if_true, if_false)

    def exp(self) -> "Tensor":
        return self.apply("Exp")

    def log(self) -> "Tensor":
        return self.apply("Log")

    def log1p(self) -> "Tensor":
        """Return log(1 + x), corrected to first order for the rounding of that sum."""
        rounded = self + 1
        return rounded.log() + (self - (rounded - 1)) / rounded

    def sqrt(self) -> "Tensor":
        return self.apply("Sqrt")

    def at_least(self, low: "Operand") -> "Tensor":
        return self.apply("Max", low)

    def at_most(self, high: "Operand") -> "Tensor":
        return self.apply("Min", high)

    def clip(self, low: Floats | float, high: Floats | float) -> "Tensor":
        return self.at_least(low).at_most(high)

    def reshape(self, *shape: int) -> "Tensor":
        """Give each point's values this shape. The first axis remains the batch."""
        return self.apply("Reshape", self.graph.integers([-1, *shape]))

    def columns(self, numbers: ArrayLike) -> "Tensor":
        """Return these columns of a matrix."""
        return self.apply("Gather", self.graph.integers(numbers), axis=1)

    def row_sums(self) -> "Tensor":
        """Return the sum of each row of a matrix, as a column."""
        return self.apply("ReduceSum", self.graph.integers([1]))

    def row_maxima(self) -> "Tensor":
        """Return the greatest value in each row of a matrix, as a column."""
        return self.apply("ReduceMax", self.graph.integers([1]))

    def take_from(self, table: Floats) -> "Tensor":
        """Return the entries of a table for which this tensor has the indices."""
        return self.graph.apply("Gather", table, self)


# What a tensor can be combined with.
Operand = Tensor | Floats | float


def hstack(matrices: list[Tensor]) -> Tensor:
    """Put matrices side by side."""
    return matrices[0].apply("Concat", *matrices[1:], axis=1)


def squared_distances(x: Tensor, others: Floats) -> Tensor:
    """Return the squared distance (n, k) from each row of x (n, d) to each of `others` (k, d)."""
    return abs(x @ (-2 * others.T) + (x * x).row_sums() + (others * others).sum(axis=1))


def _only_rounds_to(number: float, operand: Operand) -> bool:
    """Tell whether an operand is one value that equals `number` in single precision alone."""
    if isinstance(operand, Tensor) or np.size(operand) != 1:
        return False
    with np.errstate(over="ignore"):
        return bool(np.float32(operand) == number) and bool(operand != number)
