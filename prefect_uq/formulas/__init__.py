"""The formula language of a study. docs/formulas.md describes it.

A text becomes `tokens`, and then by `parsing` a tree of `nodes`. `evaluation` works a tree out with
NumPy, for many runs at once, and `splitting` divides a condition into the comparisons of `logic`.
No text is ever run as Python.
"""

from prefect_uq.formulas.formula import Condition, Formula
from prefect_uq.formulas.logic import AllOf, AnyOf, Comparison, Logic
from prefect_uq.formulas.variables import Variable

__all__ = ["AllOf", "AnyOf", "Comparison", "Condition", "Formula", "Logic", "Variable"]
