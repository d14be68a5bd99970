"""Handing the wanted runs to tasks: a bounded number in flight, quick runs in batches."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any

from prefect_uq.errors import InputError
from prefect_uq.flows.runners import LocalRunner, open_runner
from prefect_uq.outcome import Outcome
from prefect_uq.progress import watcher
from prefect_uq.session import Session, changed_simulator
from prefect_uq.simulators.base import BATCH_SECONDS
from prefect_uq.store.table import FAILED, PENDING
from prefect_uq.tasks.evaluate import Batch

_SLOW_SECONDS = 0.2
_LARGEST_BATCH = 1024


class Dispatcher:
    def __init__(self, session: Session, runner: LocalRunner) -> None:
        self._session, self._runner, self._loop = session, runner, session.loop
        self._durations: deque[float] = deque(maxlen=32)
        self._halt: Exception | bool = False
        self._any_failed = False
        self._singly: set[int] = set()

    def evaluate_wanted(self) -> None:
        """Run every pending sample, unless failures stop the campaign first."""
        # Runs that were in flight at a halt can bring the failures back within bounds.
        while samples := self._loop.wanted():
            self._evaluate(deque(samples))
            self._loop.save()
            if evidence := self._session.misnamed_output():
                raise InputError(
                    f"{self._session.simulator.place}.outputs: {evidence} "
                    "Correct the study or the simulator, then run again."
                )
            if isinstance(self._halt, Exception):
                raise self._halt

    def _evaluate(self, queue: deque[int]) -> None:
        session, loop, finished = self._session, self._loop, SimpleQueue[Batch]()
        in_flight: dict[Batch, Any] = {}
        share, slots, measured = len(queue), 1, 0.0
        self._halt, self._any_failed = False, loop.store.count(FAILED) > 0
        while in_flight or (queue and not self._halt):
            if time.monotonic() > measured + 2:
                slots, measured = self._runner.slots(), time.monotonic()
            while queue and len(in_flight) < slots and self._may_go_on():
                size = self._batch_size(queue, -(-share // slots), slots)
                batch = Batch(
                    session.simulator, session.jobs(sorted(queue.popleft() for _ in range(size)))
                )
                future = self._runner.submit(batch, self._report)
                in_flight[batch] = future
                future.add_done_callback(lambda _, batch=batch: finished.put(batch))
            loop.save(when_due=True)
            watcher().running(session.counts(len(in_flight), self._typical(), slots))
            try:
                batch = finished.get(timeout=0.2 if in_flight else 0)
            except Empty:
                continue
            self._runner.collect(in_flight.pop(batch), batch, self._report)
            # Unstarted runs and retries go to the front, to keep the design's order.
            again = [
                job.sample for job in batch.jobs if loop.store.status_of(job.sample) == PENDING
            ]
            if len(again) == len(batch.jobs):
                self._singly.update(again)
            queue.extendleft(reversed(again))

    def _may_go_on(self) -> bool:
        if not self._halt and self._session.simulator.has_changed():
            self._halt = changed_simulator(self._session.simulator, self._loop.folder)
        return not self._halt

    def _report(self, outcomes: list[Outcome]) -> bool:
        """Record outcomes, from whichever thread has them, and say whether to go on."""
        for outcome in self._session.record(outcomes):
            if outcome.values:
                self._durations.append(outcome.duration)
            else:
                self._any_failed = True
        if self._any_failed and (self._loop.failure() or self._session.misnamed_output()):
            self._halt = self._halt or True
        return not self._halt

    def _typical(self) -> float | None:
        durations = list(self._durations)
        return sum(durations) / len(durations) if durations else None

    def _batch_size(self, queue: deque[int], share: int, slots: int) -> int:
        typical = self._typical()
        if queue[0] in self._singly:
            return 1
        if self._loop.study.simulator.vectorized:
            return min(len(queue), share, _LARGEST_BATCH)
        if typical is None or typical >= _SLOW_SECONDS:
            return 1
        # A millisecond is about what a run costs beyond the simulator's own time.
        fits = int(0.5 * BATCH_SECONDS / (typical + 0.001))
        return max(1, min(fits, -(-len(queue) // slots)))


@contextmanager
def open_dispatcher(session: Session) -> Iterator[Dispatcher]:
    try:
        with open_runner(session) as runner:
            yield Dispatcher(session, runner)
    except BaseException:
        with suppress(Exception):
            session.loop.salvage()
        raise
