"""Trial runs through the study's runner, without a campaign."""

import shutil
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from contextvars import copy_context
from pathlib import Path
from tempfile import mkdtemp

from prefect_uq.campaign.progress import PROGRESS_EVERY_SECONDS, Counts, watcher
from prefect_uq.campaign.session import check_runner
from prefect_uq.flows.runners import open_runner
from prefect_uq.simulators import run_record
from prefect_uq.simulators.base import Job, stop_simulator
from prefect_uq.simulators.choose import open_simulator
from prefect_uq.store.outcome import Outcome
from prefect_uq.study.model import Study

# The trial folder's name is the campaign folder's, with this suffix.
TRIAL_SUFFIX = ".check"
# Marks a folder as one that an earlier trial made, and so as safe to empty.
_MARK = ".prefect-uq-check"


def trial_folder(campaign: Path) -> Path:
    """Return an empty folder beside the campaign's, since a cluster's nodes must see it too.

    If an earlier trial's job may be going on, its files are left for the runner to take over.
    """
    folder = campaign.with_suffix(TRIAL_SUFFIX)
    try:
        if (folder / _MARK).exists():
            for record in map(run_record.read, folder.glob("0*")):
                if record.job and record.exit is None and not (record.setup or record.signalled):
                    return folder
            shutil.rmtree(folder)
        folder.mkdir()
        (folder / _MARK).touch()
    except FileExistsError:
        return Path(mkdtemp(prefix=f"{folder.name}-", dir=folder.parent))
    except OSError:
        return Path(mkdtemp(prefix="prefect-uq-check-"))
    return folder


def try_runs(study: Study, jobs: list[Job], runs: Path) -> list[Outcome]:
    """Make the runs one after another, until one fails."""
    check_runner(study)
    outcomes: list[Outcome] = []

    def keep(ended: list[Outcome]) -> bool:
        outcomes.extend(ended)
        return False

    with ExitStack() as stack:
        simulator = stack.enter_context(open_simulator(study, 1, runs))
        if simulator.is_flow_or_task or study.simulator.deployment:
            # Any other trial does without Prefect, which takes seconds to import.
            from prefect_uq.flows.child_runs import with_server

            stack.enter_context(with_server(study, simulator, runs))
        thread = stack.enter_context(ThreadPoolExecutor(1))
        stack.callback(stop_simulator, simulator.token)
        runner = stack.enter_context(open_runner(study.execution, simulator, 1))
        while len(outcomes) < len(jobs) and all(outcome.values for outcome in outcomes):
            attempt = thread.submit(copy_context().run, runner.run, [jobs[len(outcomes)]], keep)
            while not wait([attempt], PROGRESS_EVERY_SECONDS).done:
                if (backlog := runner.backlog()).waiting_for:
                    watcher().running(Counts(0, 0, 1, 1, None, backlog))
            attempt.result()
    return outcomes
