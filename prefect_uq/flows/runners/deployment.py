"""The runner of `simulator.deployment`, which makes each run a flow run of that deployment."""

from collections.abc import Iterator
from contextlib import contextmanager

from prefect.client.orchestration import SyncPrefectClient, get_client

from prefect_uq.campaign.progress import Backlog, watcher
from prefect_uq.errors import count
from prefect_uq.flows.runners.stopping import LEFT_RUNNING, Ending, ending_of
from prefect_uq.flows.work_pool.cancelling import cancel_flow_runs
from prefect_uq.flows.work_pool.flow_runs import FlowRuns
from prefect_uq.flows.work_pool.polling import Poller
from prefect_uq.flows.work_pool.target import Target
from prefect_uq.simulators.base import Job, Report, stop_simulator
from prefect_uq.simulators.deployed import DeployedSimulator


class DeploymentRunner:
    takes_batches = False
    has_own_tasks = True

    def __init__(self, flow_runs: FlowRuns, poller: Poller, slots: int) -> None:
        self._flow_runs, self._poller, self._slots = flow_runs, poller, slots

    def slots(self) -> int:
        return self._slots

    def run(self, jobs: list[Job], report: Report) -> None:
        (job,) = jobs
        report([self._flow_runs.outcome(job)])

    def backlog(self) -> Backlog:
        return self._poller.backlog()


@contextmanager
def open_deployment(
    simulator: DeployedSimulator, workers: int | None
) -> Iterator[DeploymentRunner]:
    """Yield the runner. If the user stops the campaign, cancel its flow runs.

    After any other end they go on, and are collected when the campaign is resumed.
    """
    with get_client(sync_client=True) as client:
        target = Target(client, simulator)
        poller = Poller(client, target)
        flow_runs = FlowRuns(client, simulator, target, poller)
        try:
            with poller.running():
                yield DeploymentRunner(flow_runs, poller, workers or target.default_slots())
        except BaseException as error:
            backlog = poller.backlog()
            stop_simulator(simulator.token)
            if (ending := ending_of(error)) == Ending.BY_USER:
                with flow_runs.submitting:
                    _cancel(client, simulator.tag)
            elif ending != Ending.DETACHED and (
                left := (backlog.queued or 0) + (backlog.running or 0)
            ):
                watcher().note(f"{count(left, 'flow run')} {LEFT_RUNNING}")
            raise


def _cancel(client: SyncPrefectClient, tag: str) -> None:
    watcher().waiting("Cancelling the campaign's flow runs")
    try:
        cancel_flow_runs(client, tag)
    except Exception as error:
        watcher().note(f"The flow runs could not be cancelled ({error}). They {LEFT_RUNNING}")
