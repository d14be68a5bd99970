"""The public tasks, with which users write their own flow around a `Campaign`."""

from functools import partial
from weakref import WeakKeyDictionary

import pandas as pd
from prefect.runtime import flow_run

from prefect_uq.campaign.ask_tell import Campaign, loop_of, wanted_runs
from prefect_uq.errors import InputError
from prefect_uq.result import Result
from prefect_uq.tasks.publish import Board
from prefect_uq.tasks.steps import analyse, check, design, enrich, step

# Each campaign's board, with the id of the flow run that it reports to.
_boards: WeakKeyDictionary[Campaign, tuple[str | None, Board]] = WeakKeyDictionary()


@step
def ask(campaign: Campaign) -> pd.DataFrame:
    """Return the runs that are wanted now, indexed by sample. None are left once it has ended.

    Asking again before telling gives the same runs, so a flow that is run again resumes.
    """
    with _board(campaign) as board:
        return wanted_runs(loop_of(campaign), design, partial(check, board=board), enrich)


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
        return analyse.fn(loop, board)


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
