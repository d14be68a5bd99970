"""The operators, functions and constants that a formula may use."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

CONSTANTS = {"pi": math.pi, "true": 1.0, "false": 0.0}

ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
}

# Functions of one number. On an array they work element by element.
OF_ONE: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "ceil": np.ceil,
    "round": np.rint,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "radians": np.radians,
    "degrees": np.degrees,
}

# Functions of two numbers. On arrays they work element by element.
OF_TWO: dict[str, Callable[..., Any]] = {"atan2": np.arctan2, "hypot": np.hypot}

# With one argument, these reduce an array's elements to one number.
REDUCTIONS: dict[str, Callable[..., Any]] = {
    "min": np.min,
    "max": np.max,
    "sum": np.sum,
    "mean": np.mean,
}

# With several arguments, the same functions combine them element by element.
OF_SEVERAL: dict[str, Callable[..., Any]] = {
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    "sum": lambda *values: reduce(np.add, values),
    "mean": lambda *values: reduce(np.add, values) / len(values),
}

# These take a condition on arrays, and say whether it holds for some element or for every one.
QUANTIFIERS = ("any", "all")

FUNCTIONS = (*REDUCTIONS, *OF_ONE, *OF_TWO, *QUANTIFIERS)
