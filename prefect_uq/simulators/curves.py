"""From the values that a run gives, on its own grid, to an output's numbers.

A rule is an output's table from the study as plain data, so that a worker process can apply it
without importing the study's model.
"""

from collections.abc import Mapping
from contextlib import suppress
from datetime import date
from typing import Any

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.files.dates import DATE_UNITS, clock_seconds, date_interpretations, date_text
from prefect_uq.store.outcome import RunFailed, finite_array, missing_output

Rule = Mapping[str, Any]

# Solvers print about seven digits, so a grid may fall short by this share of its length.
_COORDINATE_SLACK = 1e-6
# The keys that make an output differ from what a function returns under the output's name.
_TRANSFORMING_KEYS = {"key", "reduce", "coordinate_column", "default"}
_REDUCTIONS: dict[str, Any] = {
    "max": np.max,
    "min": np.min,
    "max_abs": lambda values: np.abs(values).max(),
    "mean": np.mean,
    "sum": np.sum,
}


def as_columns(result: Any) -> Any:
    """Turn a DataFrame or a structured array into a dict of columns, and leave all else alone."""
    names = getattr(getattr(result, "dtype", None), "names", None)
    names = result.columns if hasattr(result, "columns") else names
    return result if names is None else {name: result[name] for name in names}


def default_of(rule: Rule) -> Any:
    """Return an output's default value, in the output's shape."""
    shape = len(rule["coordinates"]) if "coordinates" in rule else rule.get("shape", ())
    return np.full(shape, rule["default"], float)


def from_named(result: Any, rules: Mapping[str, Rule]) -> Any:
    """Apply the rules to what a function returned, or to a JSON document."""
    is_transformed = any(rule.keys() & _TRANSFORMING_KEYS for rule in rules.values())
    # A DataFrame that is a study's only output, with no key to pick a column, is one array.
    if is_transformed or len(rules) > 1 or not hasattr(result, "columns"):
        result = as_columns(result)
    if not is_transformed:
        return result
    if not isinstance(result, Mapping):
        if len(rules) > 1:
            return result
        result = {rule.get("key", name): result for name, rule in rules.items()}
    return {name: _output_of(result, name, rules) for name in rules}


def _output_of(result: Mapping[str, Any], name: str, rules: Mapping[str, Rule]) -> Any:
    rule = rules[name]
    key, grid = rule.get("key", name), rule.get("coordinate_column")
    if "default" in rule and (result.get(key) is None or np.size(result[key]) == 0):
        return default_of(rule)
    for needed in filter(None, [key, grid]):
        if needed not in result:
            raise RunFailed(missing_output(needed, result, dict.fromkeys(rules)))
    if "reduce" not in rule and grid is None:
        return result[key]
    values = finite_array(key, result[key], limited=False)
    return shaped(name, rule, values, None if grid is None else result[grid])


def shaped(name: str, rule: Rule, values: Floats, coordinates: Any) -> Any:
    """Reduce the values to a number, or interpolate them onto the output's coordinates.

    `coordinates` is the run's own grid, as numbers, dates or times, or None if it has none.
    """
    if not values.size:
        raise RunFailed(f"output {name!r} has no values")
    if coordinates is None:
        return _REDUCTIONS[rule["reduce"]](values)
    grid = f"the coordinate {rule['coordinate_column']!r} of {name!r}"
    along = _as_numbers(coordinates, rule, grid)
    if along.ndim != 1 or along.shape != values.shape:
        raise RunFailed(f"{grid} has shape {along.shape}, and its values {values.shape}")
    if not _rises(along):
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
        shown = date_text if rule.get("coordinate_units") == DATE_UNITS else "{:g}".format
        hint = ' For runs that end early, set fill = "last" or a number.' * (fill is None)
        raise RunFailed(
            f"{grid} covers {shown(along[0])} to {shown(along[-1])}, less than the output's "
            "coordinates." + hint * bool(past_the_end.any())
        )
    curve = np.interp(wanted, along, values)
    return curve if fill in (None, "last") else np.where(past_the_end, fill, curve)


def _rises(along: Floats) -> bool:
    return bool(np.isfinite(along).all() and (np.diff(along) >= 0).all())


def _as_numbers(coordinates: Any, rule: Rule, grid: str) -> Floats:
    """Return a run's grid as numbers: seconds for times, and `DATE_UNITS` for dates."""
    given = np.asarray(coordinates)
    wants_dates = rule.get("coordinate_units") == DATE_UNITS
    is_text = given.ndim == 1 and given.size and isinstance(given[0], str | date)
    if given.dtype.kind != "M" and not is_text:
        if wants_dates:
            raise RunFailed(f"{grid} has no dates, but the output's coordinates are dates")
        return finite_array(rule["coordinate_column"], coordinates, limited=False)
    texts = list(map(str, given.astype("datetime64[us]") if given.dtype.kind == "M" else given))
    if not wants_dates:
        with suppress(ValueError):
            return np.array(list(map(clock_seconds, texts)))
    if not (options := date_interpretations(texts)):
        raise RunFailed(f"{grid} has texts such as {texts[0]!r}, which cannot be read as dates")
    if "coordinates" in rule and not wants_dates:
        raise RunFailed(f"{grid} has dates, so give the output's coordinates as dates too")
    return _the_one_order(options, rule, grid, texts[0])


def _the_one_order(options: list[Floats], rule: Rule, grid: str, example: str) -> Floats:
    """Choose between day first and month first: the dates must rise, and meet the coordinates."""
    options = [along for along in options if _rises(along)] or options[:1]
    if "coordinates" in rule:
        start = min(rule["coordinates"])
        options = [along for along in options if along[0] <= start <= along[-1]] or options[:1]
    elif all(np.array_equal(np.diff(along), np.diff(options[0])) for along in options):
        # An integral or a mean depends on the steps alone.
        options = options[:1]
    if len(options) > 1:
        raise RunFailed(
            f"{grid} has dates such as {example!r}, and nothing shows whether the day or the month "
            "comes first. Remove coordinate_column to take the rows as they are."
        )
    return options[0]
