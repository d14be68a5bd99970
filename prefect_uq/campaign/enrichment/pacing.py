"""How far runs are released ahead of the next check, so that many workers stay busy.

A check covers the design up to a fixed row, and waits for all those runs. Later rows keep the
workers busy meanwhile, and enter a later check. Nothing here reads a clock, so the same results
always release the same runs. The constants were chosen with benchmarks/busy_workers.py.
"""

from dataclasses import dataclass

from prefect_uq.analysis.criteria import CriterionStatus

# The first step gives every worker a run, up to this many, which is enough for many studies.
_MAX_FIRST_RUNS = 64
# So many runs are released ahead for each worker. They last while the check waits for a run that
# takes this many times as long as a typical one.
_RUNS_AHEAD_PER_WORKER = 4.5
# Between two checks lie at least this many runs for each worker.
_MIN_STEP_PER_WORKER = 0.25
# An error typically falls as runs ** -rate with this rate. Runs are not released far beyond the
# number that the target would then need...
_TYPICAL_RATE = 1.2
# ...which is taken to be at least this multiple of the runs that have been checked.
_MIN_GROWTH = 1.3


@dataclass(frozen=True)
class Pace:
    """Counts are in units of the design's growth, each of which costs `runs_per_unit` runs."""

    workers: int
    runs_per_unit: float

    @property
    def _units_at_once(self) -> float:
        return self.workers / self.runs_per_unit

    def first_check(self, least: int) -> int:
        """Return the units that the first check covers. None run ahead, as it may be the last."""
        return max(least, int(min(self._units_at_once, _MAX_FIRST_RUNS / self.runs_per_unit)))

    def next_check(self, checked: int, step: int) -> int:
        """Return the units that the next check covers, when the last one covered `checked`."""
        return checked + max(step, round(_MIN_STEP_PER_WORKER * self._units_at_once))

    def units_to_release(
        self, checked: int, next_check: int, status: CriterionStatus | None
    ) -> int:
        """Return the total to have released now: enough to stay busy, unless the end is near."""
        ratio = status.error / status.target if status and status.error > status.target else 1.0
        needed = checked * max(ratio ** (1 / _TYPICAL_RATE), _MIN_GROWTH) + self._units_at_once
        busy = next_check + _RUNS_AHEAD_PER_WORKER * self._units_at_once
        return max(next_check, int(min(needed, busy)))
