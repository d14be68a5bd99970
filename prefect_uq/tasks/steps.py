"""The flow's steps, other than making runs."""

from prefect import task
from prefect.cache_policies import NO_CACHE

from prefect_uq.campaign.loop import Loop
from prefect_uq.campaign.progress import watcher
from prefect_uq.questions.verdicts import joint_histories, joint_status
from prefect_uq.report.page import write_report
from prefect_uq.result import Result
from prefect_uq.store.metadata import State
from prefect_uq.tasks.publish import Board

step = task(cache_policy=NO_CACHE, persist_result=False, retries=0)


@step
def design(loop: Loop) -> None:
    """Generate and store the first groups, unless the campaign has them."""
    watcher().waiting("Generating the design")
    loop.design()


@step
def check(loop: Loop, board: Board) -> State:
    """Bring every analysis up to date with the runs so far, and return the campaign's state."""
    state = loop.check()
    if state != State.FAILED:
        questions, store = loop.decisions.questions, loop.store
        status = joint_status(questions, store)
        histories = joint_histories(questions, store)
        watcher().checked(loop.counts(), status)
        board.checked(status, histories, loop.study.stop.max_runs)
    return state


@step
def enrich(loop: Loop) -> None:
    """Queue the runs that the unfinished analyses want next."""
    watcher().waiting("Enriching the design")
    loop.enrich()


@step
def analyse(loop: Loop, board: Board) -> Result:
    """Gather the answers, write the report, and publish both."""
    watcher().waiting("Writing the report")
    answers = loop.answers()
    write_report(answers)
    board.finished(answers)
    return Result(answers)
