"""What an answer gives to the report's what-if part: draws that the page can weigh anew.

The page works out each result for other ranges of the inputs by giving the draws other weights.
Every draw carries the surrogate's error with it, so that each result keeps an interval.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.store.runs import DONE, FAILED


@dataclass(frozen=True)
class OutputDraws:
    """A single number at the draws of the inputs that the page has asked for."""

    name: str
    units: str | None
    # The low end, a draw of the simulator's result, and the high end, as (3, draws).
    band: Floats
    # The surrogate's held-out error, as a share of this number's standard deviation.
    error: float
    # The runs behind the surrogate: their inputs, their results, and how much each counts as a
    # draw of the inputs.
    run_x: Floats
    run_values: Floats
    run_weights: Floats
    # The fewest runs that a category needs for the surrogate to be trusted there.
    min_category_runs: int


@dataclass(frozen=True)
class LimitDraws:
    """A limit's own draws of the inputs, in random order, which gather where it is violated."""

    name: str
    # The probability with the study's own inputs: its value, low end and high end.
    studied: tuple[float, float, float]
    x: Floats
    # The probability that each draw stands for.
    weights: Floats
    # 0 is surely within the limit, 1 probably within it, 2 probably beyond it, 3 surely beyond it.
    sides: Ints
    # Whether the draws that are surely within the limit are among them.
    is_complete: bool
    # A factor on the probability's low end, and a term to add to its high end.
    low_factor: float
    high_allowance: float
    # Below this probability, a way to violate the limit may have escaped the search.
    searched_down_to: float
    counts_crashes: bool
    # The inputs of the runs behind the surrogate, or None if the limit needs no surrogate.
    run_x: Floats | None
    min_category_runs: int


@dataclass(frozen=True)
class Unavailable:
    """An output or limit of which the page can say nothing, with the reason as a clause."""

    name: str
    reason: str


WhatIf = OutputDraws | LimitDraws | Unavailable


def may_fail(snapshot: Snapshot, x: Floats) -> Bools:
    """Tell at which input values a run would probably fail.

    That is where the nearest run of the design has failed, by the inputs that bound the regions of
    failure. Failures that strike at random make no region.
    """
    columns = sorted({column for region in snapshot.failure_regions for column in region.columns})
    if not columns:
        return np.zeros(len(x), bool)
    rows, inputs = np.flatnonzero(snapshot.status >= DONE), snapshot.inputs
    tree = KDTree(inputs.unit(snapshot.x[rows])[:, columns])
    return np.array(snapshot.status[rows[tree.query(inputs.unit(x)[:, columns])[1]]] == FAILED)
