"""What happens around a call of the flow, before Prefect hears of it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from prefect import Flow
from prefect.runtime import flow_run
from prefect.utilities.callables import get_call_parameters

from prefect_uq.campaign.progress import watcher
from prefect_uq.campaign.session import open_session
from prefect_uq.errors import Cancelled
from prefect_uq.flows.cancellation import mark_cancelled
from prefect_uq.flows.server import prefect_api
from prefect_uq.store.folder import campaign_name
from prefect_uq.study.model import Study

P = ParamSpec("P")
R = TypeVar("R")


class CampaignFlow(Flow[P, R]):
    """Checks the study and takes the lock first, and brings a server if there is none."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        own = {
            key: value for key, value in kwargs.items() if key not in ("return_state", "wait_for")
        }
        if flow_run.id:
            # A parent flow has a server already, and its futures are for Prefect to resolve.
            return super().__call__(*args, **kwargs)
        given = get_call_parameters(self.fn, args, own)
        with (
            open_session(**given) as session,
            prefect_api(session.folder / "logs", meanwhile=session.loop.design),
        ):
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
        copy = super().with_options(**options)
        copy.__class__ = type(self)
        return copy

    def serialize_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """Show a study by name: the server limits the parameters' size, and the store has it."""
        if isinstance(study := parameters.get("study"), Study):
            parameters = parameters | {"study": str(study.file or "<Study>")}
        return super().serialize_parameters(parameters)


def _run_name() -> str:
    given = flow_run.parameters
    study = given["study"]
    source = study.file if isinstance(study, Study) else study
    return campaign_name(Path(given["directory"] or source or "study"))


def campaign_flow(function: Callable[P, R]) -> Flow[P, R]:
    return CampaignFlow(
        function,
        name="prefect-uq",
        flow_run_name=_run_name,
        validate_parameters=False,
        persist_result=False,
    )
