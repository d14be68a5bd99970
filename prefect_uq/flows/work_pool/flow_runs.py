"""One attempt at one run, as flow runs: submitting it once, following it, and reading its end.

An attempt's flow runs have the idempotency keys `<tag>:<sample>:<attempt>:<digest>:<number>`. The
number counts from 0, and rises only after a flow run has crashed or was cancelled. So a campaign
that resumes walks through the same keys, and attaches to the flow run that it had reached.
"""

import threading
from datetime import UTC, datetime
from functools import partial

import httpx
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import FlowRun, StateType
from prefect.deployments import run_deployment

from prefect_uq.campaign.progress import watcher
from prefect_uq.errors import CampaignError, InputError
from prefect_uq.flows.work_pool.calls import is_passing, persistently
from prefect_uq.flows.work_pool.cancelling import cancel_flow_run
from prefect_uq.flows.work_pool.polling import PAGE_SIZE, Poller, all_flow_runs
from prefect_uq.flows.work_pool.results import OUTPUTS_KEY, ResultUnreadable, read_result
from prefect_uq.flows.work_pool.target import Target
from prefect_uq.simulators.base import (
    STOP_CHECK_SECONDS,
    Job,
    digest,
    printable,
    run_name,
    with_log,
)
from prefect_uq.simulators.deployed import DeployedSimulator
from prefect_uq.store.outcome import Outcome, RunFailed
from prefect_uq.tasks.children import name_task_run_of

# An attempt fails once this many of its flow runs have crashed, as the solver may be the cause.
_MAX_CRASHES = 5
# The campaign stops once someone else has cancelled or deleted this many flow runs of one attempt.
_MAX_CANCELLATIONS = 3
# The states in which a flow run will give no result. One that is being cancelled may not be heard
# of again, if its worker is gone.
_CANCELLED = (StateType.CANCELLED, StateType.CANCELLING)


class FlowRuns:
    def __init__(
        self,
        client: SyncPrefectClient,
        simulator: DeployedSimulator,
        target: Target,
        poller: Poller,
    ) -> None:
        self._client, self._simulator = client, simulator
        self._target, self._poller = target, poller
        # This is held while a flow run is created.
        self.submitting = threading.Lock()

    def outcome(self, job: Job) -> Outcome:
        simulator, crashes, cancellations = self._simulator, 0, 0
        prefix, number = _key_prefix(simulator, job), 0
        while True:
            submit = partial(self._find_or_submit, job, f"{prefix}:{number}")
            found = persistently(submit, simulator.children)
            # The key of a deleted flow run is free again.
            number += (run := self._follow(found)) is not None
            if run is None or run.state_type in _CANCELLED:
                cancellations += found.state_type not in _CANCELLED
                if cancellations >= _MAX_CANCELLATIONS:
                    raise CampaignError(
                        f"{cancellations} flow runs of {run_name([job])} were cancelled or deleted "
                        "by someone else. Stored runs are safe, and the same command resumes."
                    )
            elif run.state_type == StateType.CRASHED:
                if (crashes := crashes + 1) >= _MAX_CRASHES:
                    return self._failure(job, run, f"its flow run crashed {crashes} times")
                # A crash from before the campaign was resumed is no news.
                if found.state_type != StateType.CRASHED:
                    cause = printable(str(run.state and run.state.message)).partition("\n")[0]
                    watcher().note(
                        f"The flow run of {run.name} has crashed, and is submitted again: {cause}"
                    )
            elif run.state_type == StateType.RUNNING:
                persistently(partial(cancel_flow_run, self._client, run), simulator.children)
                return self._failure(job, run, f"timed out after {simulator.timeout:g} s")
            elif run.state_type == StateType.FAILED:
                return self._failure(job, run, "its flow run failed")
            elif outcome := self._completed(job, run):
                return outcome

    def _find_or_submit(self, job: Job, key: str) -> FlowRun:
        # Submitting with a known key would be harmless, but leave a pending task run behind.
        chosen = FlowRunFilter.model_validate({"idempotency_key": {"any_": [key]}})
        if found := self._client.read_flow_runs(flow_run_filter=chosen):
            return found[0]
        target = self._target
        try:
            with self.submitting:
                self._simulator.children.raise_if_stopping()
                run: FlowRun = run_deployment(  # type: ignore[call-arg, assignment]
                    target.deployment.id,
                    parameters=target.parameters(job.inputs),
                    flow_run_name=run_name([job]),
                    timeout=0,
                    tags=[self._simulator.tag],
                    idempotency_key=key,
                    job_variables=target.job_variables(),
                    _sync=True,
                )
        except httpx.HTTPStatusError as error:
            if is_passing(error):
                raise
            raise InputError(
                f"{target.place}: the Prefect server refused a flow run of {target.name!r}: "
                f"{error.response.text:.500}\nCorrect the flow or the study, and run again."
            ) from None
        name_task_run_of(run, run.name)
        return run

    def _follow(self, run: FlowRun) -> FlowRun | None:
        """Return the flow run once it has ended or run out of time, or None if it was deleted."""
        with self._poller.following(run):
            while (latest := self._poller.runs[run.id]) and not self._is_over(latest):
                self._simulator.children.raise_if_stopping(STOP_CHECK_SECONDS)
        return latest

    def _is_over(self, run: FlowRun) -> bool:
        if not (state := run.state):
            return False
        if state.is_running() and (timeout := self._simulator.timeout):
            return (datetime.now(UTC) - state.timestamp).total_seconds() > timeout
        return state.is_final() or state.is_cancelling()

    def _completed(self, job: Job, run: FlowRun) -> Outcome | None:
        """Return a completed flow run's outcome, or None if the run has to be made again."""
        try:
            result = persistently(partial(read_result, self._client, run), self._simulator.children)
        except ResultUnreadable as error:
            if self._target.was_changed_after(run):
                return None
            raise CampaignError(
                f"{self._target.place}: {run.name} has completed, but its result cannot be read "
                f"from this machine ({error}).\nGive the flow persist_result=True and a "
                "result_storage that this machine can reach. Or let it send its outputs through "
                f'the server, with create_table_artifact([outputs], key="{OUTPUTS_KEY}"). Then '
                "deploy it and run again."
            ) from None
        return _outcome_of(self._simulator, job, run, result)

    def _failure(self, job: Job, run: FlowRun, reason: str) -> Outcome:
        detail = (run.state.message or "") if run.state else ""
        message = with_log(f"{reason}: {detail}" if detail else reason, f"flow run {run.id}")
        return Outcome(
            job.sample, job.attempt, None, message, version=_version(self._simulator, run)
        )


def completed_outcomes(
    client: SyncPrefectClient, simulator: DeployedSimulator, jobs: list[Job]
) -> dict[int, Outcome]:
    """Return the outcomes of those jobs whose flow runs have completed, by their runs' numbers."""
    outcomes = {}
    for start in range(0, len(jobs), PAGE_SIZE):
        page = {_key_prefix(simulator, job): job for job in jobs[start : start + PAGE_SIZE]}
        runs = all_flow_runs(
            client,
            tags={"all_": [simulator.tag]},
            name={"any_": [run_name([job]) for job in page.values()]},
            state={"type": {"any_": ["COMPLETED"]}},
        )
        unreadable = {}
        for run in runs:
            if job := page.get(str(run.idempotency_key).rpartition(":")[0]):
                try:
                    outcomes[job.sample] = _outcome_of(
                        simulator, job, run, read_result(client, run)
                    )
                except ResultUnreadable as error:
                    unreadable[job.sample] = (
                        f"{run.name} (flow run {run.id}) has completed, but its result cannot be "
                        f"read ({error})."
                    )
        if lost := unreadable.keys() - outcomes.keys():
            raise CampaignError(
                f"{unreadable[min(lost)]} Use a machine that reaches its result storage, or delete "
                "that flow run to give the result up."
            )
    return outcomes


def _key_prefix(simulator: DeployedSimulator, job: Job) -> str:
    return f"{simulator.tag}:{job.sample}:{job.attempt}:{simulator.identity(job)}"


def _outcome_of(simulator: DeployedSimulator, job: Job, run: FlowRun, result: object) -> Outcome:
    version = _version(simulator, run)
    try:
        values = simulator.outputs(result)
    except RunFailed as error:
        return Outcome(job.sample, job.attempt, None, str(error), version=version)
    return Outcome(job.sample, job.attempt, values, "", run.total_run_time.total_seconds(), version)


def _version(simulator: DeployedSimulator, run: FlowRun) -> str:
    """Prefect's version of a flow is a hash of its file, so an edit shows in the results."""
    return digest([simulator.version, run.flow_version])
