"""The cases in which each sample is run, and the numbers by which those runs are known.

A run's number tells its sample and its case. A study without cases has one case without a name,
which is numbered 0 at first, so that a run's number is then simply its sample's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from prefect_uq.arrays import Floats, Ints

# The name of the dimension, and of a table's column.
CASE = "case"
GREATEST = "greatest"
LEAST = "least"
# How each extreme over the cases is found along an axis.
EXTREMES: dict[str, Callable[..., Floats]] = {GREATEST: np.max, LEAST: np.min}
# No sample has a number as large as this.
_RUNS_PER_CASE = 10**12

Numbers = TypeVar("Numbers", int, Ints)


@dataclass(frozen=True)
class Case:
    """Within one design, `number` stands for the case's values, whatever its name and place."""

    name: str = ""
    number: int = 0


def run_number(sample: Numbers, case_number: int | Numbers) -> Numbers:
    return sample + case_number * _RUNS_PER_CASE


def sample_of(run: Numbers) -> Numbers:
    return run % _RUNS_PER_CASE


def case_number_of(run: Numbers) -> Numbers:
    return run // _RUNS_PER_CASE


def run_label(run: int, digits: int = 1) -> str:
    """Return "12", or "12-case2" for sample 12 in the case numbered 2."""
    number = case_number_of(run)
    return f"{sample_of(run):0{digits}}" + f"-case{number}" * bool(number)
