"""Making a simulator's own flow runs and task runs the children of the campaign's flow run.

The simulator is called in a worker process. Without the campaign's Prefect context, it would start
a temporary server there, and its runs would belong to no flow run.
"""

import asyncio
import inspect
import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Self

import cloudpickle
from prefect import Flow, Task
from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import FlowRun
from prefect.context import FlowRunContext, hydrated_context, serialize_context
from prefect.futures import PrefectFuture
from prefect.runtime import flow_run
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings
from prefect.states import Crashed, State

from prefect_uq.tasks.server_health import drain_logs_and_events

# The environment variables that exempt a server on this machine from an HTTP proxy.
_PROXY_EXEMPTIONS = ("no_proxy", "NO_PROXY")


@dataclass(frozen=True)
class ParentRun:
    """The campaign's Prefect context, in a form that can be sent to another process."""

    url: str
    # Prefect's settings, which hold the server's password or key.
    settings: bytes | None
    # The rest of the context.
    context: bytes
    environment: tuple[tuple[str, str], ...]

    @classmethod
    def current(cls) -> Self:
        context = serialize_context()
        context.update(task_run_context={}, deployment_parameters=None)
        if run := context["flow_run_context"]:
            run |= lightened(run["flow"])
        return cls(
            url=str(get_current_settings().api.url),
            settings=cloudpickle.dumps(context.pop("settings_context")),
            context=cloudpickle.dumps(context),
            environment=tuple((k, os.environ[k]) for k in _PROXY_EXEMPTIONS if k in os.environ),
        )

    def without_secrets(self) -> Self:
        """Return a copy that may be written to a file. Its reader needs a key of its own."""
        return replace(self, settings=None)

    def adopt(self, function: Callable, name: str) -> Callable:
        """Return the function as a child of this run. A flow or task gets the run name `name`."""
        _enter_for_good(self)
        if isinstance(function, Flow):
            function = function.with_options(flow_run_name=partial(_name_flow_run, name))
        elif isinstance(function, Task):
            function = function.with_options(task_run_name=name)

        def call(**inputs: Any) -> Any:
            try:
                result = function(**inputs)
                return _resolved(asyncio.run(result) if inspect.iscoroutine(result) else result)
            finally:
                # The worker process may be killed as soon as it has replied.
                drain_logs_and_events()

        return call


def _name_flow_run(name: str) -> str:
    """Return a flow run's name. Prefect calls this as soon as the flow run exists."""
    if (context := FlowRunContext.get()) and context.flow_run:
        name_task_run_of(context.flow_run, name)
    return name


def name_task_run_of(child: FlowRun, name: str) -> None:
    """Name the task run that stands for a flow run in its parent. Prefect has no option for it."""
    if child.parent_task_run_id:
        with suppress(Exception), get_client(sync_client=True) as client:
            client.set_task_run_name(child.parent_task_run_id, name)


def lightened(flow: Flow) -> dict[str, Any]:
    """Return what to replace in a flow run's context before it is sent to another process.

    The campaign's own flow would bring along its study, its imports and its task runner.
    """
    return {"flow": Flow(_stand_in, name=flow.name), "parameters": {}}


def _stand_in() -> None:
    """Take the place of the campaign's flow in a worker process, which never calls it."""


@cache
def _enter_for_good(parent: ParentRun) -> ExitStack:
    """Enter the context once for all of this process's calls, since that takes a while."""
    os.environ.update(parent.environment)
    stack, context = ExitStack(), cloudpickle.loads(parent.context)
    if parent.settings:
        context["settings_context"] = cloudpickle.loads(parent.settings)
    else:
        address: Any = {PREFECT_API_URL: parent.url}
        stack.enter_context(temporary_settings(address))
    stack.enter_context(hydrated_context(context))
    return stack


def _resolved(result: Any) -> Any:
    """Replace the futures and states that a flow may return with their results."""
    if isinstance(result, PrefectFuture | State):
        return _resolved(result.result())
    if isinstance(result, Mapping):
        return {name: _resolved(value) for name, value in result.items()}
    return result


def mark_crashed(name: str, message: str) -> None:
    """Mark the child flow run of this name as crashed, if its process died while it was running."""
    running = {
        "parent_flow_run_id": {"any_": [flow_run.id]},
        "name": {"any_": [name]},
        "state": {"type": {"any_": ["RUNNING"]}},
    }
    with suppress(Exception), get_client(sync_client=True) as client:
        for run in client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(running)):
            client.set_flow_run_state(run.id, Crashed(message=message), force=True)
