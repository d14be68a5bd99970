"""The public tasks, with which users write their own flow around a `Campaign`."""

from functools import partial
from weakref import WeakKeyDictionary

import pandas as pd
from prefect.context import FlowRunContext
from prefect.runtime import flow_run

from prefect_uq.campaign.ask_tell import Campaign, loop_of, wanted_runs
from prefect_uq.errors import InputError
from prefect_uq.result import Result
from prefect_uq.store.reservation import Reservation, reservation_of
from prefect_uq.tasks.publish import Board
from prefect_uq.tasks.steps import analyse, check, design, enrich, step

# Each campaign's board, with the id of the flow run that it reports to.
_boards: WeakKeyDictionary[Campaign, tuple[str | None, Board]] = WeakKeyDictionary()


@step
def ask(campaign: Campaign) -> pd.DataFrame:
    """Return the runs that are wanted now, indexed by sample. None are left once it has ended.

    Asking again before telling gives the same runs, so a flow that is run again resumes. So that no
    run is made twice, any other flow is refused until this one calls `finish` or ends.
    """
    reservation = _reserve(_require_campaign(campaign))
    with _board(campaign) as board:
        runs = wanted_runs(loop_of(campaign), design, partial(check, board=board), enrich)
    if reservation:
        reservation.confirm()
        if not len(runs):
            reservation.end()
    return runs


@step
def tell(campaign: Campaign, results: pd.DataFrame) -> None:
    """Record outputs, indexed by sample. NaN marks a failed run, and a cell may hold an array."""
    _require_campaign(campaign).tell(results)


@step
def finish(campaign: Campaign) -> Result:
    """Write the report, publish the answers as artifacts and an event, and return the result."""
    with _board(campaign) as board, (loop := loop_of(campaign)).writing():
        loop.design()
        loop.check()
        result = analyse.fn(loop, board)
    if reservation := _own_reservation(campaign):
        reservation.end()
    return result


def _reserve(campaign: Campaign) -> Reservation | None:
    """Reserve the campaign's runs for the current flow run, or raise `InputError`."""
    if not (context := FlowRunContext.get()):
        return None
    if own := _own_reservation(campaign):
        return own
    (loop := loop_of(campaign)).make_folder()
    # A flow's task runner is stopped however the flow ends, and that needs no server to tell.
    runner = context.task_runner
    return Reservation(loop.folder, str(flow_run.id), is_over=lambda: not runner._started)


def _own_reservation(campaign: Campaign) -> Reservation | None:
    """Return the reservation of the current flow run, or of its parent, if there is one."""
    found = reservation_of(loop_of(campaign).folder)
    is_own = found and (found.owner == flow_run.id or found.owner == flow_run.parent_flow_run_id)
    return found if is_own else None


def _board(campaign: Campaign) -> Board:
    run, board = _boards.get(_require_campaign(campaign), (None, None))
    if board is None or run != flow_run.id:
        board = Board(loop_of(campaign).folder)
        _boards[campaign] = flow_run.id, board
    return board


def _require_campaign(campaign: object) -> Campaign:
    if not isinstance(campaign, Campaign):
        raise InputError(
            f"This task takes a Campaign, not {type(campaign).__name__}. Make one in the flow, "
            'with Campaign("study.toml").'
        )
    return campaign
