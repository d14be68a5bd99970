"""The campaign's flow class, which does some work before and after Prefect runs the flow."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from prefect import Flow
from prefect.runtime import flow_run
from prefect.utilities.callables import get_call_parameters

from prefect_uq.bucket.urls import may_hold_credentials
from prefect_uq.campaign.progress import watcher
from prefect_uq.campaign.session import open_session
from prefect_uq.errors import Cancelled
from prefect_uq.flows.cancellation import mark_cancelled
from prefect_uq.flows.child_runs import refuse_deployment_without_server
from prefect_uq.flows.runners.task_runner import refuse_contradiction
from prefect_uq.flows.server import prefect_api
from prefect_uq.store.folder import campaign_name
from prefect_uq.study.model import Study

P = ParamSpec("P")
R = TypeVar("R")


class CampaignFlow(Flow[P, R]):
    """A flow that checks the study and locks the campaign before it contacts Prefect.

    It also starts a temporary Prefect server if none is configured. If the campaign finishes but
    Prefect then fails, as it does when the server is down, the result is still returned.
    """

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        own = {
            key: value for key, value in kwargs.items() if key not in ("return_state", "wait_for")
        }
        if flow_run.id:
            # In a subflow, the parent already has a server. The arguments may also be futures,
            # which Prefect must resolve before the study can be checked.
            return super().__call__(*args, **kwargs)
        given = get_call_parameters(self.fn, args, own)
        with open_session(**given) as session, ExitStack() as stack:
            refuse_contradiction(self.task_runner, session.study)
            refuse_deployment_without_server(session.study)
            stack.enter_context(prefect_api(session.folder / "logs", meanwhile=session.loop.design))
            try:
                return super().__call__(*args, **kwargs)
            except Exception:
                if session.cancelled_run:
                    mark_cancelled(session.cancelled_run)
                    raise Cancelled from None
                if session.result is None:
                    raise
                watcher().note("The Prefect server has not heard of the campaign's end.")
                return session.result

    def with_options(self, **options: Any) -> Any:
        """Return a copy with other options, of this class instead of Prefect's plain `Flow`."""
        copy = super().with_options(**options)
        copy.__class__ = type(self)
        return copy

    def serialize_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """Send the server a `Study`'s file name instead of its contents.

        The server limits the size of parameters, and the campaign's store has the whole study.
        """
        if isinstance(study := parameters.get("study"), Study):
            parameters = parameters | {"study": str(study.file or "<Study>")}
        if may_hold_credentials(parameters.get("directory")):
            parameters = parameters | {"directory": "<URL>"}
        return super().serialize_parameters(parameters)


def _run_name() -> str:
    """Return the name of the flow run, which is the campaign's name."""
    given = flow_run.parameters
    study = given["study"]
    source = study.file if isinstance(study, Study) else study
    directory = None if may_hold_credentials(given["directory"]) else given["directory"]
    return campaign_name(Path(directory or source or "study"))


def campaign_flow(function: Callable[P, R]) -> Flow[P, R]:
    """Decorate `function` as the "prefect-uq" flow, of the class `CampaignFlow`."""
    return CampaignFlow(
        function,
        name="prefect-uq",
        flow_run_name=_run_name,
        validate_parameters=False,
        persist_result=False,
    )
