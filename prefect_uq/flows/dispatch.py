"""Handing the wanted runs to tasks: a bounded number in flight, quick runs in batches."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import copy_context
from functools import partial
from queue import Empty, SimpleQueue

from prefect.futures import PrefectFuture
from prefect.task_runners import ThreadPoolTaskRunner

from prefect_uq import limits
from prefect_uq.campaign.progress import PROGRESS_EVERY_SECONDS, watcher
from prefect_uq.campaign.session import Session
from prefect_uq.errors import Cancelled
from prefect_uq.flows.child_runs import account_for_failed_children, adopt_simulator
from prefect_uq.flows.runners.protocol import Runner
from prefect_uq.flows.runners.task_runner import open_flows_runner
from prefect_uq.flows.workload import Workload
from prefect_uq.simulators import disk_space
from prefect_uq.simulators.base import stop_simulator
from prefect_uq.store.cases import run_label, sample_of
from prefect_uq.store.lock import confirm_lock
from prefect_uq.store.outcome import Outcome
from prefect_uq.store.remote import stop_waiting
from prefect_uq.tasks.allowance import Allowance
from prefect_uq.tasks.evaluate import Batch, evaluate


class Dispatcher:
    """Submits runs as tasks and collects them.

    The flow's own thread does this while it waits for runs. While that thread is busy checking
    convergence, a background thread keeps the workers supplied with runs that were queued early for
    that purpose.
    """

    def __init__(
        self,
        session: Session,
        runner: Runner,
        tasks: ThreadPoolTaskRunner,
        threads: ThreadPoolExecutor,
    ) -> None:
        self._session, self._runner, self._tasks, self._threads = session, runner, tasks, threads
        self._allowance = Allowance()
        self._workload = Workload(session, runner)
        self._queue: deque[int] = deque()
        self._in_flight: dict[Batch, PrefectFuture | Future] = {}
        # The batches that have ended. None is put in only to wake the background thread.
        self._finished = SimpleQueue[Batch | None]()
        self._in_background: Future[None] | None = None
        self._stop_requested = threading.Event()
        # Once halted, the runs in flight finish and no others start.
        self._halted = self._simulator_changed = self._any_failed = False

    def is_busy(self) -> bool:
        self.stop_background()
        return bool(self._in_flight)

    def evaluate_wanted(self) -> None:
        """Make the runs for the next convergence check, unless failures end the campaign.

        Runs that were queued beyond that check, to keep the workers busy, go on in the background.
        """
        session = self._session
        self.stop_background()
        # Runs that were in flight at a halt can bring the failures back within bounds.
        while (awaited := set(session.awaited())) or self._halted:
            if not self._halted:
                self._refill()
            started = time.monotonic()
            while self._has_work() and (awaited or self._halted):
                awaited -= self._dispatch_once()
                session.save(when_due=True)
                watcher().running(self._workload.counts(len(self._in_flight)))
            session.save()
            session.refuse_misnamed_output()
            if self._simulator_changed:
                raise session.changed_simulator_error()
            self._workload.step_took(time.monotonic() - started)
            self._halted = False
        self._refill()
        if self._has_work():
            self._in_background = self._threads.submit(
                copy_context().run, self._dispatch_in_background
            )

    def stop_background(self) -> None:
        """Stop the background thread, and raise any error that it met."""
        if in_background := self._in_background:
            self._in_background = None
            self._stop_requested.set()
            self._finished.put(None)
            in_background.result()
            self._stop_requested.clear()

    def _dispatch_in_background(self) -> None:
        while self._has_work() and not self._stop_requested.is_set():
            self._dispatch_once()

    def _refill(self) -> None:
        running = {job.sample for batch in self._in_flight for job in batch.jobs}
        self._queue = deque(sample for sample in self._session.wanted() if sample not in running)
        self._workload.step_has(len(self._queue))
        self._any_failed = self._session.counts().failed > 0

    def _has_work(self) -> bool:
        return bool(self._in_flight or (self._queue and not self._halted))

    def _dispatch_once(self) -> set[int]:
        """Fill the free slots, wait a moment for a task, and return the samples that have ended."""
        session, queue = self._session, self._queue
        if session.cancelled_run:
            raise Cancelled
        confirm_lock(session.folder)
        while queue and len(self._in_flight) < self._runner.slots() and self._may_go_on():
            size = self._workload.batch_size(queue)
            jobs = session.jobs(sorted((queue.popleft() for _ in range(size)), key=sample_of))
            batch = Batch(jobs, self._runner.run, self._report)
            self._in_flight[batch] = future = self._submit(batch)
            future.add_done_callback(partial(_announce, self._finished, batch))
        with suppress(Empty):
            wait = PROGRESS_EVERY_SECONDS if self._in_flight else 0
            if ended := self._finished.get(timeout=wait):
                return self._collect(ended)
        return set()

    def _submit(self, batch: Batch) -> PrefectFuture | Future:
        """Start a batch as a task, unless Prefect shows it anyway or has been sent too many."""
        simulator, allowance = self._session.simulator, self._allowance
        is_shown = self._runner.has_own_tasks or (simulator.is_flow_or_task and simulator.parent)
        if is_shown or not (allowance.take() or self._workload.may_be_long()):
            return self._threads.submit(copy_context().run, evaluate.fn, batch, allowance)
        return self._tasks.submit(evaluate, {"batch": batch, "allowance": allowance})

    def _collect(self, batch: Batch) -> set[int]:
        future, samples = self._in_flight.pop(batch), [job.sample for job in batch.jobs]
        if not batch.has_run:
            future.result()
        self._workload.batch_took(batch.seconds, len(batch.outcomes))
        # Unstarted runs and retries go to the front, to keep the design's order.
        again = [sample for sample in samples if self._session.is_pending(sample)]
        if again == samples:
            self._workload.run_singly(again)
        self._queue.extendleft(reversed(again))
        return set(samples).difference(again)

    def _may_go_on(self) -> bool:
        if not self._halted and self._session.simulator.has_changed():
            self._halted = self._simulator_changed = True
        return not self._halted

    def _report(self, outcomes: list[Outcome]) -> tuple[list[Outcome], bool]:
        """Record outcomes, from whichever thread has them, and say whether to go on.

        A run that failed for lack of disk space is left pending, and ends the campaign.
        """
        account_for_failed_children(self._session.simulator, outcomes)
        full = [disk_space.complaint(o.message, f"Run {run_label(o.sample)}") for o in outcomes]
        sound = [outcome for outcome, error in zip(outcomes, full, strict=True) if not error]
        recorded = self._session.record(sound)
        if error := next(filter(None, full), None):
            raise error
        self._workload.finished(recorded)
        if not all(outcome.values for outcome in recorded):
            self._any_failed = True
        if self._any_failed and self._session.failures_stop_it():
            self._halted = True
        return recorded, not self._halted


def _announce(finished: SimpleQueue[Batch | None], batch: Batch, future: object) -> None:
    finished.put(batch)


@contextmanager
def open_dispatcher(session: Session) -> Iterator[Dispatcher]:
    simulator = session.simulator
    try:
        with ExitStack() as stack:
            tasks: ThreadPoolTaskRunner = stack.enter_context(ThreadPoolTaskRunner(limits.WORKERS))
            threads = stack.enter_context(ThreadPoolExecutor(limits.WORKERS + 1))
            # Closing the pools waits for their tasks, so their processes must be ended first.
            stack.callback(stop_simulator, simulator.token)
            adopt_simulator(session.study, simulator)
            runner = stack.enter_context(open_flows_runner(session))
            dispatcher = Dispatcher(session, runner, tasks, threads)
            stack.callback(dispatcher.stop_background)
            # An interrupted campaign must not wait for its tasks to outlast a bucket's outage.
            stack.push(lambda kind, *_: stop_waiting(session.folder) if kind else None)
            yield dispatcher
    except BaseException:
        session.mention_unsent()
        with suppress(Exception):
            session.salvage()
        raise
