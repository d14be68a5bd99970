"""Finding the edits to a study that would change the meaning of the runs already stored."""

import json
from collections.abc import Mapping
from typing import Any

from prefect_uq.formulas import Condition, Formula

# The design settings that may change freely, because they affect only the points yet to be added.
_FREE_DESIGN_KEYS = {"initial_groups", "groups_per_step", "optimization", "size"}
# The settings of an output that determine the shape or the meaning of its stored values.
_LAYOUT_KEYS = ("dimension", "shape", "coordinates", "key", "reduce", "fill", "default")
# The keys of the simulator that say what is run.
_SIMULATOR_KEYS = ("function", "command", "steps", "deployment")
# The keys of an input that may change freely, because they do not affect its distribution.
_FREE_INPUT_KEYS = {"units", "estimated_from"}


def differences(stored: dict[str, Any], given: dict[str, Any], has_results: bool) -> list[str]:
    """Return a line for each edit that makes the `given` study incompatible with the `stored` one.

    Both are studies as dumped to JSON. Outputs are compared only if the campaign `has_results` and
    both studies declare them, and the seed only if the given study sets one.
    """
    old, new = _fixed_settings(stored, has_results), _fixed_settings(given, has_results)
    if given["seed"] is None:
        del old["seed"], new["seed"]
    if not (_simulator_outputs(stored) and _simulator_outputs(given)):
        old, new = (
            {k: v for k, v in s.items() if not k.startswith("simulator.outputs")}
            for s in (old, new)
        )
    lines = _lines(old, new)
    orders = [
        [name for name, spec in study["inputs"].items() if _is_random(spec)]
        for study in (stored, given)
    ]
    if not lines and orders[0] != orders[1]:
        lines.append(f"inputs: the order was {_show(orders[0])}, is now {_show(orders[1])}")
    return lines


def keeps_design(stored: dict[str, Any], given: dict[str, Any]) -> bool:
    """Tell whether the `given` study can continue the design of the `stored` one.

    Outputs are ignored, and so is a constant or derived input that only one of the two studies has.
    """
    both = set(stored["inputs"]) & set(given["inputs"])

    def shared(study: dict[str, Any]) -> dict[str, Any]:
        inputs = study["inputs"].items()
        return study | {"inputs": {k: v for k, v in inputs if k in both or _is_random(v)}}

    return not differences(shared(stored), shared(given), has_results=False)


def edited_formulas(stored: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
    """Return a line for each derived output that is added, removed or changed. Any such may be."""
    old, new = (
        {
            f"simulator.outputs.{name}.formula": str(Formula.parse(spec["formula"]))
            for name, spec in study["simulator"]["outputs"].items()
            if spec.get("formula")
        }
        for study in (stored, given)
    )
    return _lines(old, new)


def edited_simulator(stored: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
    """Return a line for each change to what the study runs, if both studies name something."""
    old, new = (
        {f"simulator.{key}": study["simulator"].get(key) or None for key in _SIMULATOR_KEYS}
        for study in (stored, given)
    )
    return _lines(old, new) if any(old.values()) and any(new.values()) else []


def _lines(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    return [
        f"{key}: was {_show(old.get(key))}, is now {_show(new.get(key))}"
        for key in old | new
        if old.get(key) != new.get(key)
    ]


def _simulator_outputs(study: dict[str, Any]) -> dict[str, Any]:
    return {k: spec for k, spec in study["simulator"]["outputs"].items() if not spec.get("formula")}


def _is_random(spec: dict[str, Any]) -> bool:
    return "value" not in spec and "formula" not in spec


def _fixed_settings(study: dict[str, Any], has_results: bool) -> dict[str, Any]:
    """Return the settings on which stored runs depend, by their dotted names."""
    fixed = {"seed": study["seed"], "correlation": study["correlation"]}
    for name, spec in study["inputs"].items():
        fixed[f"inputs.{name}"] = {
            key: str(Formula.parse(value)) if key == "formula" else value
            for key, value in spec.items()
            if key not in _FREE_INPUT_KEYS
        }
    # A constraint's name and its place in the table mean nothing to the runs.
    conditions = {str(Condition.parse(text)) for text in study.get("constraints", {}).values()}
    fixed["constraints"] = sorted(conditions) or None
    for key, value in study["design"].items():
        if key not in _FREE_DESIGN_KEYS:
            fixed[f"design.{key}"] = value
    if has_results:
        fixed["simulator.failure_value"] = study["simulator"].get("failure_value") or None
        for name, spec in _simulator_outputs(study).items():
            layout = {key: spec[key] for key in _LAYOUT_KEYS if spec.get(key) not in (None, [])}
            fixed[f"simulator.outputs.{name}"] = layout or "an output"
    return fixed


def _show(value: Any) -> str:
    """Format a setting's value for a message, much as the study file would write it."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_show(item)}" for key, item in value.items()) + " }"
    return "absent" if value is None else json.dumps(value, ensure_ascii=False)[:200]
