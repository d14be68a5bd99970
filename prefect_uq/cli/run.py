"""The commands that make runs: run and retry."""

import os
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from prefect_uq.cli.options import FAILED, NOT_CONVERGED, Folder, Json, StudyFile, warn
from prefect_uq.cli.results import show
from prefect_uq.errors import count, listing

if TYPE_CHECKING:
    from prefect_uq.flows.server_launch import TemporaryServer


def run(
    study: StudyFile,
    /,
    *,
    directory: Folder = None,
    workers: Annotated[int | None, Parameter(help="How many runs to make at once.")] = None,
    as_json: Json = False,
    accept_simulator_change: Annotated[
        bool, Parameter(help="Go on although the simulator has changed.", show_default=False)
    ] = False,
) -> int:
    """Start the campaign, or resume it."""
    from prefect_uq.flows.server_launch import early_server

    with early_server() as server:
        return _run(study, directory, workers, as_json, accept_simulator_change, server)


def _run(
    study: Path,
    directory: str | None,
    workers: int | None,
    as_json: bool,
    accept_simulator_change: bool,
    server: "TemporaryServer | None",
) -> int:
    from prefect_uq.analysis.failures import common_reasons
    from prefect_uq.campaign.progress import watched_by
    from prefect_uq.campaign.session import open_session
    from prefect_uq.cli.display import display
    from prefect_uq.report.page import write_report
    from prefect_uq.store.metadata import State
    from prefect_uq.store.remote import address, remotes

    with (
        redirect_stdout(sys.stderr),
        display() as watcher,
        watched_by(watcher),
        open_session(study, directory, workers, accept_simulator_change) as session,
    ):
        if ended := session.loop.state != State.IN_PROGRESS:
            watcher.waiting("The campaign has ended already; writing its report")
        else:
            if server and not server.has_exited:
                server.serve(session.folder / "logs")
            watcher.waiting("Loading Prefect")
            from prefect_uq.flows.command_line import run_flow

            run_flow(session)
        answers = session.loop.answers()
        if ended:
            write_report(answers)
    if as_json and answers.snapshot.failures:
        warn(common_reasons(answers.snapshot.failures))
    show(answers, as_json)
    if not as_json:
        folder = answers.snapshot.folder
        place = address(folder) if folder in remotes else os.path.relpath(folder)
        print(f"Report: {place}/report.html")
    return {State.CONVERGED: 0, State.FAILED: FAILED}.get(answers.snapshot.state, NOT_CONVERGED)


def retry(
    study: StudyFile,
    /,
    *samples: Annotated[int, Parameter(help="The runs to make again, if not all that failed.")],
    case: Annotated[str | None, Parameter(help="Queue only this case's runs.")] = None,
    directory: Folder = None,
) -> None:
    """Queue the failed runs, or the named ones, again. Also repairs a damaged store."""
    from prefect_uq.campaign import Campaign
    from prefect_uq.campaign.locating import locate
    from prefect_uq.repair.opening import examine, require_campaign

    located = locate(study, directory)
    require_campaign(located[1])
    is_repair = bool(examine(located[1])[1].losses)
    if queued := Campaign(*located).retry(samples or None, case=case):
        print(
            f"Queued {count(len(queued), 'run')}: sample {listing(dict.fromkeys(queued))}. "
            "`run` or `ask` takes them up."
        )
    elif is_repair:
        print("The store is repaired, and no run was queued.")
    else:
        print("No run has failed, so nothing was queued.")
