"""How an error compares with its target, and whether it is still falling."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from prefect_uq.arrays import TINY, Floats
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store
from prefect_uq.study.settings import Stop

# An error falls roughly as runs ** -rate. In most campaigns of benchmarks/rough.py, the rate is no
# higher than this...
FASTEST_RATE = 3.0
# ...and no lower than this.
SLOWEST_RATE = 0.45


@dataclass(frozen=True)
class CriterionStatus:
    """One error as it was last estimated, beside its target in the study's [stop] table."""

    runs: int
    criterion: str
    # The output, or whatever else the error belongs to.
    subject: str
    error: float
    target: float
    # A range for the total number of runs at which the target will be met, if it can be told.
    forecast: tuple[int, int] | None = None

    @property
    def is_met(self) -> bool:
        return bool(self.error <= self.target)

    def __str__(self) -> str:
        if not np.isfinite(self.error):
            return f"no {self.criterion} for {self.subject} yet"
        text = f"{self.criterion} of {self.subject} is {self.error:.3g}, target {self.target:g}"
        if self.forecast:
            text += "; likely to take {:,} to {:,} runs in all".format(*self.forecast)
        return text


def furthest_from_target(statuses: Iterable[CriterionStatus | None]) -> CriterionStatus | None:
    """Return the status with the largest ratio of error to target. An unknown error comes last."""
    return max(
        filter(None, statuses),
        key=lambda status: np.nan_to_num(status.error / status.target, nan=-1),
        default=None,
    )


def runs_below_minimum(store: Store, stop: Stop) -> int:
    """Return how many more runs `min_runs` asks for.

    Copies of other runs, runs carried over from before the study was revised, and runs placed on
    purpose near a limit do not count, since they are no sample of the current inputs.
    """
    others = sum(len(table.rows(DONE)) for table in (store.extra, store.carried, store.aimed))
    return max((stop.min_runs or 0) - store.count(DONE) + others, 0)


class PlateauTest(NamedTuple):
    """A test of whether an error has stopped falling as runs are added."""

    # It looks at the latest estimates of the error, over which the runs have grown by this factor.
    growth: float
    # The slope of log(error) against log(runs) must be above this. Monte Carlo's is -0.5.
    min_slope: float
    # The last error must be above this share of the smallest earlier one.
    min_share_of_best: float

    def holds(self, runs: Floats, errors: Floats) -> bool:
        """Tell whether the error has levelled off, given each estimate so far and its run count."""
        if not len(early := np.flatnonzero(self.growth * runs <= runs[-1])):
            return False
        runs, errors = runs[early[-1] :], errors[early[-1] :]
        if not (known := np.isfinite(errors)).all():
            # An error that was unknown at the start and still is has made no progress either.
            return not known[-1] and not known[0]
        slope = np.polyfit(np.log(runs), np.log(errors + TINY), 1)[0]
        is_near_best = errors[-1] > self.min_share_of_best * errors[:-1].min()
        return bool(slope > self.min_slope and is_near_best)
