"""How far runs are released ahead of the next check, so that many workers stay busy.

A check judges the runs up to a horizon, once all of those have finished. Runs past the horizon
keep the workers busy meanwhile, and count from a later check on. Nothing here reads a clock, so
the same results always release the same runs. benchmarks/busy_workers.py chose the constants.
"""

from dataclasses import dataclass

from prefect_uq.analysis.forecast import Standing

# The first runs fill the workers up to this many, since that is enough for many studies.
_FIRST_WAVE = 64
# The slowest run before a horizon may end this many typical run times after it could start.
_RUNS_AHEAD_PER_WORKER = 4.5
# Checks lie at least this share of the workers apart.
_STEP_PER_WORKER = 0.25
# Errors typically fall as this power of the runs. The release stops at the runs that the target
# would then need, or at this multiple of those checked if that is more, plus one for each worker.
_TYPICAL_FALL, _LEAST_GROWTH = 1.2, 1.3


@dataclass(frozen=True)
class Pace:
    """Counts are in units of the design's growth, each of which costs `runs_per_unit` runs."""

    workers: int
    runs_per_unit: float

    @property
    def _units_at_once(self) -> float:
        return self.workers / self.runs_per_unit

    def first(self, least: int) -> int:
        """Return the units of the first check. Nothing runs ahead of it: it may be the last."""
        return max(least, int(min(self._units_at_once, _FIRST_WAVE / self.runs_per_unit)))

    def next_check(self, checked: int, step: int) -> int:
        return checked + max(step, round(_STEP_PER_WORKER * self._units_at_once))

    def frontier(self, checked: int, next_check: int, now: Standing | None) -> int:
        """Return how many units should have been released by now."""
        excess = now.error / now.target if now and now.error > now.target else 1.0
        needed = checked * max(excess ** (1 / _TYPICAL_FALL), _LEAST_GROWTH) + self._units_at_once
        busy = next_check + _RUNS_AHEAD_PER_WORKER * self._units_at_once
        return max(next_check, int(min(needed, busy)))
