"""The tasks that run beside the store."""

from prefect import task
from prefect.cache_policies import NO_CACHE

from prefect_uq.campaign.progress import watcher
from prefect_uq.campaign.session import Session
from prefect_uq.report.page import write_report
from prefect_uq.result import Result
from prefect_uq.store.metadata import State
from prefect_uq.store.runs import DONE
from prefect_uq.tasks.publish import Board

step = task(cache_policy=NO_CACHE, persist_result=False, retries=0)


@step
def design(session: Session) -> None:
    """Generate and store the first groups, unless the campaign has them."""
    watcher().waiting("Generating the design")
    session.loop.design()


@step
def check(session: Session, board: Board) -> State:
    """Cross-validate the surrogates, estimate the indices, and return the campaign's state."""
    loop = session.loop
    watcher().waiting(f"Checking convergence at {loop.count(DONE):,} runs")
    state = loop.check()
    if state != State.FAILED:
        now = loop.standing()
        watcher().checked(session.counts(), now)
        board.checked(loop.history, now, session.study.stop.max_runs)
    return state


@step
def enrich(session: Session) -> None:
    """Release the next groups."""
    watcher().waiting("Enriching the design")
    session.loop.enrich()


@step
def analyse(session: Session, board: Board) -> Result:
    """Gather the Sobol' indices, write the report, and publish both."""
    watcher().waiting("Writing the report")
    snapshot = session.loop.snapshot()
    write_report(snapshot)
    board.finished(snapshot)
    session.result = Result(snapshot)
    return session.result
