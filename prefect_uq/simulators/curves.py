"""From the values that a run gives, on its own grid, to an output's numbers.

A rule is an output's table from the study as plain data, so that a worker process can apply it
without importing the study's model.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.store.outcome import RunFailed, finite_array, missing_output

Rule = Mapping[str, Any]

# Solvers print about seven digits, so a grid may end this share of its length short.
_COORDINATE_SLACK = 1e-6
_REDUCTIONS: dict[str, Any] = {
    "max": np.max,
    "min": np.min,
    "max_abs": lambda values: np.abs(values).max(),
    "mean": np.mean,
}


def from_named(result: Any, rules: Mapping[str, Rule]) -> Any:
    """Apply the rules to what a function returned, or to a JSON document."""
    if not any(rule.keys() & {"key", "reduce", "coordinate_column"} for rule in rules.values()):
        return result
    if hasattr(result, "columns"):
        result = {name: result[name] for name in result.columns}
    if not isinstance(result, Mapping):
        if len(rules) > 1:
            return result
        result = {rule.get("key", name): result for name, rule in rules.items()}
    values = {}
    for name, rule in rules.items():
        keys = [rule.get("key", name), *filter(None, [rule.get("coordinate_column")])]
        for key in keys:
            if key not in result:
                raise RunFailed(missing_output(key, result, dict.fromkeys(rules)))
        values[name] = result[keys[0]]
        if "reduce" in rule or "coordinate_column" in rule:
            own, *along = (finite_array(key, result[key], limited=False) for key in keys)
            values[name] = shaped(name, rule, own, along[0] if along else None)
    return values


def shaped(name: str, rule: Rule, values: Floats, along: Floats | None) -> Any:
    """Reduce the values to a number, or interpolate them onto the output's coordinates."""
    if not values.size:
        raise RunFailed(f"output {name!r} has no values")
    if along is None:
        return _REDUCTIONS[rule["reduce"]](values)
    grid = f"the coordinate {rule['coordinate_column']!r} of {name!r}"
    if along.ndim != 1 or along.shape != values.shape:
        raise RunFailed(f"{grid} has shape {along.shape}, and its values {values.shape}")
    if not np.isfinite(along).all() or not (np.diff(along) >= 0).all():
        raise RunFailed(f"{grid} does not rise")
    match rule.get("reduce"):
        case "integral":
            return np.trapezoid(values, along)
        case "mean" if along[-1] > along[0]:
            return np.trapezoid(values, along) / (along[-1] - along[0])
        case str(reduction):
            return _REDUCTIONS[reduction](values)
    wanted, fill = np.array(rule["coordinates"]), rule.get("fill")
    slack = _COORDINATE_SLACK * (along[-1] - along[0])
    past_the_end = wanted > along[-1] + slack
    if wanted.min() < along[0] - slack or (past_the_end.any() and fill is None):
        hint = ' For runs that end early, set fill = "last" or a number.' * (fill is None)
        raise RunFailed(
            f"{grid} covers {along[0]:g} to {along[-1]:g}, less than the output's coordinates."
            + hint * bool(past_the_end.any())
        )
    curve = np.interp(wanted, along, values)
    return curve if fill in (None, "last") else np.where(past_the_end, fill, curve)
