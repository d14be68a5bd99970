"""The checks that all metrics share: a design must have enough rows, and not cost too much."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from numpy.typing import ArrayLike

from prefect_uq.samplers import checks

# The most work that one metric may do, in steps of about a nanosecond, so the default is a minute.
# Each metric estimates its work from the design's shape alone, and the numbers in those estimates
# are the approximate costs of its loops.
_work_limit = ContextVar("work_limit", default=6e10)


@contextmanager
def work_limit(work: float) -> Iterator[None]:
    """Limit each metric that is called inside the `with` block to `work` steps."""
    token = _work_limit.set(work)
    try:
        yield
    finally:
        _work_limit.reset(token)


def check_cost(metric: str, x: np.ndarray, work: float, reason: str) -> None:
    """Raise ValueError, naming the `metric` and the `reason`, if `work` exceeds the limit."""
    if work > _work_limit.get():
        n, d = x.shape
        raise ValueError(f"{metric} is too costly for {n:,} rows of {d:,} inputs: {reason}.")


def as_design(x: ArrayLike, rows: int = 1, *, unit: bool = False) -> np.ndarray:
    """Return `x` as an array (n, d) of at least `rows` rows, in the unit cube if `unit` is set."""
    points = checks.points("The design", x, unit=unit)
    if len(points) < rows:
        raise ValueError(f"The design needs at least {rows} rows, but has {len(points)}.")
    return points
