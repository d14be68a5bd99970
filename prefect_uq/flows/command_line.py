"""Runs the flow for `prefect-uq run`, hiding Prefect's log and translating its exceptions."""

import logging

import httpx
from prefect.exceptions import PrefectException, PrefectSignal, TerminationSignal
from prefect.settings import get_current_settings

from prefect_uq.campaign.session import Session
from prefect_uq.errors import CampaignError, interruption_behind
from prefect_uq.flows.campaign import run_campaign
from prefect_uq.store.remote import address


def run_flow(session: Session) -> None:
    """Run the campaign's flow, with Prefect's log kept off the terminal.

    A termination signal is raised as `KeyboardInterrupt`, and an error of Prefect or of its
    connection as `CampaignError`.
    """
    # The log still goes to the server. It stays on the terminal if the user has set a log level.
    # The campaign's own warnings pass through the same handlers, and are always shown.
    if "level" not in get_current_settings().logging.model_fields_set:
        for name in ("", "prefect", "prefect._internal", "distributed"):
            for handler in logging.getLogger(name).handlers:
                if isinstance(handler, logging.StreamHandler):
                    handler.addFilter(lambda record: record.name == "prefect_uq")
    # Without this, every log record that cannot be sent would print a traceback.
    logging.raiseExceptions = False
    try:
        run_campaign(str(session.study.file), address(session.folder), workers=session.workers)
    except TerminationSignal:
        raise KeyboardInterrupt from None
    except (Exception, PrefectSignal) as error:
        if isinstance(interruption_behind(error), KeyboardInterrupt | TerminationSignal):
            raise KeyboardInterrupt from None
        if not isinstance(error, PrefectException | PrefectSignal | httpx.HTTPError):
            raise
        raise CampaignError(
            f"Prefect ended the flow: {error!r}. Stored runs are safe, and the same "
            "command resumes."
        ) from None
