"""What the runs' durations mean: for the size of a task, for progress, and for idle workers."""

from collections import deque
from dataclasses import replace
from statistics import median

from prefect_uq.campaign.enrichment.schedule import runs_ahead
from prefect_uq.campaign.progress import Counts, watcher
from prefect_uq.campaign.session import Session
from prefect_uq.flows.runners.protocol import Runner
from prefect_uq.simulators.base import BATCH_SECONDS
from prefect_uq.store.outcome import Outcome

# A run this slow gets a task of its own, since Prefect's 10 ms for a task is then a small share.
_SLOW_SECONDS = 0.2
# A run this long gets a task however many workers there are, since users look for it in the UI.
_LONG_SECONDS = 60.0
_LARGEST_BATCH = 1024
# About what a run costs beyond the simulator's own time, as benchmarks/overhead.py measures it.
_OVERHEAD_SECONDS = 0.001
# The typical duration is the mean of this many of the latest runs.
_RECENT_RUNS = 32
# Idle workers are mentioned if a typical run takes at least this many seconds...
_WORTH_MENTIONING_SECONDS = 1.0
# ...and the workers were busy for less than this share of a step.
_LEAST_BUSY_SHARE = 0.6


class Workload:
    def __init__(self, session: Session, runner: Runner) -> None:
        self._session, self._runner = session, runner
        self._durations: deque[float] = deque(maxlen=_RECENT_RUNS)
        # The latest runs' times from submission to result.
        self._turnarounds: deque[float] = deque(maxlen=_RECENT_RUNS)
        # How many runs the cluster was last seen to make at once while others had to wait.
        self._capacity = 0
        # Runs whose whole batch came back without any outcome. They are sent again one at a time,
        # to find the run that caused it.
        self._singly: set[int] = set()
        self._step_runs, self._steps, self._busy_seconds = 0, 0, 0.0
        self._may_mention_idleness = not runs_ahead(session.study, session.workers) and (
            session.workers or session.study.execution.runner == "local"
        )

    def finished(self, outcomes: list[Outcome]) -> None:
        self._durations.extend(outcome.duration for outcome in outcomes if outcome.values)
        self._busy_seconds += sum(outcome.duration for outcome in outcomes)

    def _typical(self) -> float | None:
        durations = list(self._durations)
        return sum(durations) / len(durations) if durations else None

    def batch_took(self, seconds: float, runs: int) -> None:
        if runs:
            self._turnarounds.append(seconds / runs)

    def counts(self, in_flight: int) -> Counts:
        counts, backlog = self._session.counts(), self._runner.backlog()
        if backlog.running or not backlog.queued:
            self._capacity = (backlog.running or 0) if backlog.queued else 0
        left = self._seconds_for(counts.pending)
        return replace(counts, in_flight=in_flight, seconds_left=left, backlog=backlog)

    def _seconds_for(self, runs: int) -> float | None:
        """Estimate how long these runs take, from whichever limit holds them up more.

        Each of the runner's slots is taken for a run's whole turnaround, including its wait to
        start. The median leaves out a single long wait, as for a worker that was missing. Each of
        the cluster's places, if it has fewer, is taken for a run's duration.
        """
        if (duration := self._typical()) is None:
            return None
        slots = self._runner.slots()
        turnaround = median(self._turnarounds.copy() or [0.0])
        places = min(self._capacity or slots, slots)
        return max(turnaround * -(-runs // slots), duration * -(-runs // places))

    def may_be_long(self) -> bool:
        return (typical := self._typical()) is None or typical >= _LONG_SECONDS

    def run_singly(self, samples: list[int]) -> None:
        self._singly.update(samples)

    def batch_size(self, queue: deque[int]) -> int:
        typical, slots = self._typical(), self._runner.slots()
        if queue[0] in self._singly or not self._runner.takes_batches:
            return 1
        if (simulator := self._session.simulator).vectorized:
            return min(len(queue), -(-self._step_runs // slots), _LARGEST_BATCH)
        if typical is None or typical >= _SLOW_SECONDS or simulator.is_flow_or_task:
            return 1
        # Half of a batch's time limit leaves room for runs that are slower than typical.
        fits = int(0.5 * BATCH_SECONDS / (typical + _OVERHEAD_SECONDS))
        return max(1, min(fits, -(-len(queue) // slots)))

    def step_has(self, runs: int) -> None:
        self._step_runs, self._busy_seconds = max(runs, 1), 0.0

    def step_took(self, seconds: float) -> None:
        """Say once if slow runs leave workers idle.

        The first step is not judged, since its time includes starting the workers.
        """
        slots, self._steps = self._runner.slots(), self._steps + 1
        is_slow = (self._typical() or 0) >= _WORTH_MENTIONING_SECONDS
        busy = self._busy_seconds / (slots * seconds) if seconds else 1
        if self._may_mention_idleness and self._steps > 1 and is_slow and busy < _LEAST_BUSY_SHARE:
            self._may_mention_idleness = False
            watcher().note(
                f"The {slots:,} workers were idle for {1 - busy:.0%} of the last step, waiting for "
                "its slowest run. To keep them busy, at the cost of some extra runs, set "
                "run_ahead = true under [execution]."
            )
