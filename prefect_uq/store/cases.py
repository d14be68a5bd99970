"""The cases in which each sample is run, and the numbers by which those runs are known.

A run's number tells its sample and its case. A study without cases has one case without a name,
which is numbered 0 at first, so that a run's number is then simply its sample's.
"""

from dataclasses import dataclass
from typing import TypeVar

from prefect_uq.arrays import Ints

# The name of the dimension, and of a table's column.
CASE = "case"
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


def run_label(run: int) -> str:
    """Return "12", or "12-case2" for sample 12 in the case numbered 2."""
    number = case_number_of(run)
    return f"{sample_of(run)}-case{number}" if number else str(run)
