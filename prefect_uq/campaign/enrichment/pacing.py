"""How many runs are queued beyond the next convergence check, so that many workers stay busy.

A check covers the design up to a fixed row, and waits for all those runs. Later rows keep the
workers busy meanwhile, and enter a later check. Nothing here reads a clock, so the same results
always queue the same runs. The constants were chosen with benchmarks/busy_workers.py.
"""

from dataclasses import dataclass

from prefect_uq.analysis.criteria import CriterionStatus

# The first step gives every worker a run, up to this many, which is enough for many studies.
_MAX_FIRST_RUNS = 64
# So many runs are queued beyond the next check for each worker. They last while the check waits for
# a run that takes this many times as long as a typical one.
_RUNS_AHEAD_PER_WORKER = 4.5
# Between two checks lie at least this many runs for each worker.
_MIN_STEP_PER_WORKER = 0.25
# An error typically falls as runs ** -rate with this rate. Runs are not queued far beyond the
# number that the target would then need...
_TYPICAL_RATE = 1.2
# ...which is taken to be at least this multiple of the runs that have been checked.
_MIN_GROWTH = 1.3


@dataclass(frozen=True)
class Pace:
    """Decides when to check convergence, and how much of the design to queue beyond that.

    Counts are in units, the smallest amounts by which the design grows. Each costs `runs_per_unit`
    runs.
    """

    workers: float
    runs_per_unit: float

    @property
    def _units_at_once(self) -> float:
        return self.workers / self.runs_per_unit

    def first_check(self, least: int) -> int:
        """Return how many units of the design the first convergence check covers.

        No more than these are queued, as that check may be the last.
        """
        return max(least, int(min(self._units_at_once, _MAX_FIRST_RUNS / self.runs_per_unit)))

    def next_check(self, checked: int, step: int) -> int:
        """Return how many units of the design the next convergence check covers.

        The last one covered `checked` units, and at least `step` are added.
        """
        return checked + max(step, round(_MIN_STEP_PER_WORKER * self._units_at_once))

    def units_to_release(
        self, checked: int, next_check: int, status: CriterionStatus | None
    ) -> int:
        """Return how many units of the design should by now have been queued in all.

        That is enough to keep the workers busy beyond the next convergence check, unless `status`
        suggests that the target will be met sooner.
        """
        ratio = status.error / status.target if status and status.error > status.target else 1.0
        needed = checked * max(ratio ** (1 / _TYPICAL_RATE), _MIN_GROWTH) + self._units_at_once
        busy = next_check + _RUNS_AHEAD_PER_WORKER * self._units_at_once
        return max(next_check, int(min(needed, busy)))
