"""Handing the wanted runs to tasks: a bounded number in flight, quick runs in batches."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from queue import Empty, SimpleQueue

from prefect.futures import PrefectFuture

from prefect_uq.campaign.progress import watcher
from prefect_uq.campaign.session import Session
from prefect_uq.flows.runners import open_runner
from prefect_uq.flows.runners.protocol import Runner
from prefect_uq.simulators.base import BATCH_SECONDS
from prefect_uq.store.outcome import Outcome
from prefect_uq.tasks.evaluate import Batch

# A run this slow gets a task of its own, since Prefect's 10 ms for a task is then a small share.
_SLOW_SECONDS = 0.2
_LARGEST_BATCH = 1024
# About what a run costs beyond the simulator's own time, as benchmarks/overhead.py measures it.
_OVERHEAD_SECONDS = 0.001
# The typical duration is the mean of this many of the latest runs.
_RECENT_RUNS = 32
# Asking a cluster for its size is a network call, so it is not done for every batch.
_SLOTS_EVERY_SECONDS = 2.0
_PROGRESS_EVERY_SECONDS = 0.2


class Dispatcher:
    def __init__(self, session: Session, runner: Runner) -> None:
        self._session, self._runner = session, runner
        self._durations: deque[float] = deque(maxlen=_RECENT_RUNS)
        # Once halted, the runs in flight finish and no others start.
        self._halted = False
        self._simulator_changed = False
        self._any_failed = False
        # Runs whose whole batch came back without an outcome. Alone, the one to blame shows.
        self._singly: set[int] = set()

    def evaluate_wanted(self) -> None:
        """Run every pending sample, unless failures stop the campaign first."""
        session = self._session
        # Runs that were in flight at a halt can bring the failures back within bounds.
        while samples := session.wanted():
            self._evaluate(deque(samples))
            session.save()
            session.refuse_misnamed_output()
            if self._simulator_changed:
                raise session.changed_simulator_error()

    def _evaluate(self, queue: deque[int]) -> None:
        session, finished = self._session, SimpleQueue[Batch]()
        in_flight: dict[Batch, PrefectFuture[Batch]] = {}
        wanted, slots, ask_again_at = len(queue), 1, 0.0
        self._halted, self._any_failed = False, session.counts().failed > 0
        while in_flight or (queue and not self._halted):
            if time.monotonic() > ask_again_at:
                slots, ask_again_at = self._runner.slots(), time.monotonic() + _SLOTS_EVERY_SECONDS
            while queue and len(in_flight) < slots and self._may_go_on():
                size = self._batch_size(queue, -(-wanted // slots), slots)
                jobs = session.jobs(sorted(queue.popleft() for _ in range(size)))
                batch = Batch(session.simulator, jobs)
                in_flight[batch] = future = self._runner.submit(batch, self._report)
                future.add_done_callback(partial(_announce, finished, batch))
            session.save(when_due=True)
            watcher().running(session.counts(len(in_flight), self._typical(), slots))
            try:
                batch = finished.get(timeout=_PROGRESS_EVERY_SECONDS if in_flight else 0)
            except Empty:
                continue
            self._runner.collect(in_flight.pop(batch), batch, self._report)
            # Unstarted runs and retries go to the front, to keep the design's order.
            again = [job.sample for job in batch.jobs if session.is_pending(job.sample)]
            if len(again) == len(batch.jobs):
                self._singly.update(again)
            queue.extendleft(reversed(again))

    def _may_go_on(self) -> bool:
        if not self._halted and self._session.simulator.has_changed():
            self._halted = self._simulator_changed = True
        return not self._halted

    def _report(self, outcomes: list[Outcome]) -> bool:
        """Record outcomes, from whichever thread has them, and say whether to go on."""
        for outcome in self._session.record(outcomes):
            if outcome.values:
                self._durations.append(outcome.duration)
            else:
                self._any_failed = True
        if self._any_failed and self._session.failures_stop_it():
            self._halted = True
        return not self._halted

    def _typical(self) -> float | None:
        durations = list(self._durations)
        return sum(durations) / len(durations) if durations else None

    def _batch_size(self, queue: deque[int], share: int, slots: int) -> int:
        typical = self._typical()
        if queue[0] in self._singly:
            return 1
        if self._session.simulator.vectorized:
            return min(len(queue), share, _LARGEST_BATCH)
        if typical is None or typical >= _SLOW_SECONDS:
            return 1
        # Half of a batch's time limit leaves room for runs that are slower than typical.
        fits = int(0.5 * BATCH_SECONDS / (typical + _OVERHEAD_SECONDS))
        return max(1, min(fits, -(-len(queue) // slots)))


def _announce(finished: SimpleQueue[Batch], batch: Batch, future: object) -> None:
    finished.put(batch)


@contextmanager
def open_dispatcher(session: Session) -> Iterator[Dispatcher]:
    try:
        with open_runner(session) as runner:
            yield Dispatcher(session, runner)
    except BaseException:
        with suppress(Exception):
            session.salvage()
        raise
