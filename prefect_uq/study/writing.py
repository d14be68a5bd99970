"""A study as the store keeps it, and as the text of a study file."""

import json
import math
import re
from typing import Any

from prefect_uq.study.model import Study
from prefect_uq.study.outputs import Output
from prefect_uq.study.plan import default_options
from prefect_uq.study.simulator import DakotaSettings, SimulatorSettings

# The store holds these keys of the simulator and of an output only where the study sets them.
# A campaign that was stored without them is then not rewritten merely because it is opened.
_STORED_ONLY_IF_SET = {
    "steps",
    "env",
    "encoding",
    "deployment",
    "coordinate_units",
    "widths",
    "default",
    "latest",
    "formula",
}


def as_stored(study: Study) -> dict[str, Any]:
    """Return the study as JSON data. A cluster's arguments, which may hold secrets, stay out."""
    hidden = {"execution": {"cluster_kwargs", "adapt_kwargs", "setup"}}
    stored = study.model_dump(mode="json", by_alias=True, exclude=hidden)
    stored["design"] = (
        stored["design"] | default_options(study.design, study.sensitivity) | study.design.options
    )
    for table_name in ("constraints", "cases", "observations"):
        if not stored[table_name]:
            del stored[table_name]
    if study.calibration.inputs is None:
        del stored["calibration"]
    if study.stop.posterior_error is None:
        del stored["stop"]["posterior_error"]
    simulator = stored["simulator"]
    tables = [(simulator, SimulatorSettings), *((s, Output) for s in simulator["outputs"].values())]
    for table, model in tables:
        for key in _STORED_ONLY_IF_SET & (table.keys() - _without_defaults(table, model).keys()):
            del table[key]
    return stored


def as_toml(study: dict[str, Any]) -> str:
    """Write a stored study as a study file, without the simulator's keys that are not set."""
    simulator = _without_defaults(study["simulator"], SimulatorSettings)
    simulator["dakota"] = _without_defaults(simulator.get("dakota") or {}, DakotaSettings)
    outputs = {
        name: _without_defaults(spec, Output) for name, spec in simulator.pop("outputs", {}).items()
    }
    if outputs:
        simulator["outputs"] = outputs if any(outputs.values()) else list(outputs)
    lines = [f"seed = {study['seed']}"]
    for name, table in (study | {"simulator": simulator}).items():
        if isinstance(table, dict) and table:
            lines += [
                "",
                f"[{name}]",
                table_lines({k: v for k, v in table.items() if v not in (None, {})}),
            ]
    return "\n".join(lines)


def table_lines(table: dict[str, Any]) -> str:
    """Write one line of TOML for each key of a table."""
    return "\n".join(f"{_key(key)} = {_value(value, key)}" for key, value in table.items())


def _without_defaults(table: dict[str, Any], model: Any) -> dict[str, Any]:
    fields = model.model_fields.items()
    defaults = {
        field.alias or name: field.get_default(call_default_factory=True) for name, field in fields
    }
    return {key: value for key, value in table.items() if value != defaults.get(key)}


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any, key: str = "") -> str:
    """Write a value as TOML. JSON stores an open end of `truncate` as null, and TOML as inf.

    Any other null in a list is a gap among measurements.
    """
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(k)} = {_value(v, k)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        if key == "truncate" and len(value) == 2:
            value = [
                sign * math.inf if end is None else end
                for end, sign in zip(value, (-1, 1), strict=True)
            ]
        return "[" + ", ".join(map(_value, value)) + "]"
    if value is None:
        return "nan"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
