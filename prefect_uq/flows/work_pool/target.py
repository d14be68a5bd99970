"""The deployment that makes the runs: whether it fits the study, and whether anything serves it."""

from typing import Any

from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.objects import FlowRun, WorkPool
from prefect.exceptions import ObjectNotFound

from prefect_uq.cores import usable_cores
from prefect_uq.errors import InputError, choices, guess, listing
from prefect_uq.simulators.deployed import DeployedSimulator

# The most flow runs that are scheduled or running at once if the study does not set `workers`.
_DEFAULT_FLOW_RUNS = 256
# The time between heartbeats that is asked of each flow run. It is the least that Prefect allows.
HEARTBEAT_SECONDS = 30
# Each flow run gets these variables, unless its deployment or work pool sets them. The first lets a
# flow's result be read back, and the second keeps that from applying to its tasks.
_ENVIRONMENT = {
    "PREFECT_RESULTS_PERSIST_BY_DEFAULT": "true",
    "PREFECT_TASKS_DEFAULT_PERSIST_RESULT": "false",
    "PREFECT_FLOWS_HEARTBEAT_FREQUENCY": str(HEARTBEAT_SECONDS),
}


class Target:
    """Reads the deployment, and raises `InputError` if there is none or it takes other inputs."""

    def __init__(self, client: SyncPrefectClient, simulator: DeployedSimulator) -> None:
        self._client, self.name = client, simulator.deployment
        self.place = f"{simulator.place}.deployment"
        try:
            self.deployment = client.read_deployment_by_name(self.name)
        except ObjectNotFound:
            flows = {flow.id: flow.name for flow in client.read_flows()}
            known = [f"{flows.get(one.flow_id)}/{one.name}" for one in client.read_deployments()]
            hint = choices(self.name, known, "deployments") if known else "Deploy the flow first."
            raise InputError(
                f"{self.place}: the Prefect server has no deployment {self.name!r}. {hint}"
            ) from None
        self.pool = self._read_pool()
        self._named, self._other, self._other_parameter = self._match_inputs(simulator)

    def _read_pool(self) -> WorkPool | None:
        name = self.deployment.work_pool_name
        return self._client.read_work_pool(name) if name else None

    def _match_inputs(self, simulator: DeployedSimulator) -> tuple[list[str], list[str], str]:
        """Return the inputs that the flow names, those for its `**kwargs`, and that name."""
        schema, inputs = self.deployment.parameter_openapi_schema or {}, simulator.inputs
        if "properties" not in schema:
            return inputs, [], ""
        taken = schema["properties"]
        others = [name for name in inputs if name not in taken]
        rest = next((name for name, spec in taken.items() if _takes_any_keywords(spec)), "")
        unknown = [] if rest else [k for k in others if k not in simulator.optional_inputs]
        given = {*inputs, *self.deployment.parameters}
        missing = [name for name in schema.get("required", ()) if name not in given]
        if unknown or missing:
            problem = (
                f"has no parameter {listing(unknown)}"
                if unknown
                else f"also needs {listing(missing)}"
            )
            hint = guess(unknown[0], [k for k in taken if k not in inputs]) if unknown else ""
            raise InputError(
                f"{self.place}: the flow of {self.name!r} is given the inputs as parameters "
                f"({listing(inputs, 30)}), but {problem}.{hint} Make the names match, and give any "
                "other parameter a default."
            )
        return [name for name in inputs if name in taken], others if rest else [], rest

    def parameters(self, inputs: dict[str, Any]) -> dict[str, Any]:
        others = {name: inputs[name] for name in self._other}
        named = {name: inputs[name] for name in self._named}
        return named | ({self._other_parameter: others} if others else {})

    def job_variables(self) -> dict[str, Any]:
        """Return the flow runs' job variables. Workers merge `env` with that of the deployment."""
        template = self.pool.base_job_template if self.pool else {}
        spec = template.get("variables", {}).get("properties", {}).get("env")
        own = [(spec or {}).get("default") or {}, self.deployment.job_variables.get("env") or {}]
        if spec is None or not all(isinstance(variables, dict) for variables in own):
            return {}
        return {"env": {k: v for k, v in _ENVIRONMENT.items() if k not in own[0] | own[1]}}

    def default_slots(self) -> int:
        """A process pool without a limit would start every flow run at once, on one machine."""
        pool = self.pool
        if pool and pool.type == "process":
            has_limit = pool.concurrency_limit or self.deployment.global_concurrency_limit
            return _DEFAULT_FLOW_RUNS if has_limit else usable_cores()
        return _DEFAULT_FLOW_RUNS

    def was_changed_after(self, run: FlowRun) -> bool:
        """Tell whether the flow was deployed again after this flow run, and before this start."""
        updated = self.deployment.updated
        return bool(updated and run.created and updated > run.created)

    def waiting_for(self) -> str:
        """Say what the deployment lacks to start a flow run now, if anything."""
        deployment, pool = self._client.read_deployment(self.deployment.id), self._read_pool()
        is_ready = deployment.status == "READY"
        if not pool:
            return "" if is_ready else f"a process that serves {self.name!r}. Start it"
        if pool.is_paused:
            return f"the work pool {pool.name!r}, which is paused. Resume it"
        start = f"Start one with `prefect worker start --pool {pool.name}`"
        if pool.status != "READY":
            return f"a worker of the work pool {pool.name!r}. {start}"
        if pool.is_push_pool or pool.is_managed_pool or not deployment.work_queue_id:
            return ""
        queue = self._client.request(
            "GET", "/work_queues/{id}", path_params={"id": deployment.work_queue_id}
        ).json()
        if queue["status"] == "PAUSED":
            return f"the work queue {queue['name']!r}, which is paused. Resume it"
        return (
            ""
            if queue["status"] == "READY"
            else f"a worker of the queue {queue['name']!r}. {start}"
        )


def _takes_any_keywords(spec: dict[str, Any]) -> bool:
    """Tell whether a parameter's schema is the one that Prefect gives `**kwargs`."""
    return spec.get("type") == "object" and spec.get("default") == {}
