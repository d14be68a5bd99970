"""What the metrics accept: enough rows, and not too much work."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from numpy.typing import ArrayLike

from prefect_uq.samplers import checks

# Work is counted in steps of about a nanosecond, from the design's shape alone. The numbers in
# each metric's `work` are its loops' approximate costs in those steps. The default is a minute.
_budget = ContextVar("budget", default=6e10)


@contextmanager
def budget(work: float) -> Iterator[None]:
    """Let each metric inside the block do at most `work`."""
    token = _budget.set(work)
    try:
        yield
    finally:
        _budget.reset(token)


def afford(metric: str, x: np.ndarray, work: float, reason: str) -> None:
    """Refuse `metric` for the design `x` if `work` is over the budget."""
    if work > _budget.get():
        n, d = x.shape
        raise ValueError(f"{metric} is too costly for {n:,} rows of {d:,} inputs: {reason}.")


def design(x: ArrayLike, rows: int = 1, *, unit: bool = False) -> np.ndarray:
    """Return `x` as a design of at least `rows` rows."""
    points = checks.points("The design", x, unit=unit)
    if len(points) < rows:
        raise ValueError(f"The design needs at least {rows} rows, but has {len(points)}.")
    return points
