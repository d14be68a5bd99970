"""SALib's problem dicts and parameter files, read by SALib's conventions."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from prefect_uq import limits
from prefect_uq.errors import InputError, choices
from prefect_uq.files.numbers import parse_number
from prefect_uq.files.text import read_text

_BOUNDS = {
    "unif": ("uniform", "low", "high"),
    "logunif": ("loguniform", "low", "high"),
    "norm": ("normal", "mean", "std"),
    "lognorm": ("lognormal", "log_mean", "log_std"),
    "truncnorm": ("normal", "low", "high", "mean", "std"),
    "triang": ("triangular", "low", "high", "mode"),
    "weibull": ("weibull_min", "c", "scale", "loc"),
}


def is_problem(inputs: Any) -> bool:
    return isinstance(inputs, Mapping) and isinstance(inputs.get("names"), list)


def from_problem(problem: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """Return a problem's inputs and its named groups."""
    names = problem["names"]
    if len(set(names)) < len(names) or problem.get("num_vars", len(names)) != len(names):
        raise ValueError("the SALib problem's names must be distinct, and num_vars their number.")
    kinds = problem.get("dists") or ["unif"] * len(names)
    labels = problem.get("groups") or names
    bounds = problem.get("bounds") or []
    for key, column in (("bounds", bounds), ("dists", kinds), ("groups", labels)):
        if len(column) != len(names):
            raise ValueError(f"the SALib problem needs {key} for each of its {len(names)} names.")
    groups: dict[str, list[str]] = {}
    for name, label in zip(names, labels, strict=True):
        groups.setdefault(str(label), []).append(name)
    inputs = {row[0]: _input(*row) for row in zip(names, kinds, bounds, strict=True)}
    return inputs, {label: members for label, members in groups.items() if members != [label]}


def _input(name: str, kind: str, bounds: Any) -> dict[str, Any]:
    if kind not in _BOUNDS:
        raise ValueError(f"{name}: SALib has no distribution {kind!r}. {choices(kind, _BOUNDS)}")
    distribution, *keys = _BOUNDS[kind]
    if not isinstance(bounds, list) or not all(type(value) in (int, float) for value in bounds):
        raise ValueError(f"{name}: the bounds must be a list of numbers.")
    if len(bounds) == 2:
        bounds = {"triang": [0, *bounds], "weibull": [*bounds, 0]}.get(kind, bounds)
    if len(bounds) != len(keys):
        raise ValueError(f"{name}: {kind} takes {len(keys)} bounds, but has {len(bounds)}.")
    spec = dict(zip(keys, bounds, strict=True))
    if kind == "triang":
        # SALib's peak is a fraction of the width.
        spec["mode"] = spec["low"] + spec["mode"] * (spec["high"] - spec["low"])
    if kind == "truncnorm":
        spec["truncate"] = [spec.pop("low"), spec.pop("high")]
    return {"distribution": distribution, **spec}


def read_parameter_file(path: Path) -> dict[str, Any]:
    """Read lines of "name, lower, upper[, group[, distribution]]" into a problem dict."""
    problem: dict[str, Any] = {"names": [], "bounds": [], "groups": [], "dists": []}
    for line, text in enumerate(read_text(path, limits.STUDY_BYTES).split("\n"), start=1):
        if not text.strip(" \t,;") or text.lstrip().startswith("#"):
            continue
        separator = next((mark for mark in ";\t," if mark in text), r"\s+")
        cells = [cell.strip(' "') for cell in re.split(separator, text.strip())]
        name, low, high, group, kind = (cells + [""] * 4)[:5]
        try:
            problem["bounds"].append([parse_number(low), parse_number(high)])
        except ValueError as error:
            raise InputError(
                f"{path}, line {line}: {error}. Each line needs a name and two bounds, "
                "then optionally a group and a distribution."
            ) from None
        problem["names"].append(name)
        problem["groups"].append(name if group in ("", "NA") else group)
        problem["dists"].append(kind or "unif")
    return problem
