"""SALib's problem dicts and parameter files, read by SALib's conventions."""

import csv
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from prefect_uq import limits
from prefect_uq.errors import InputError, choices
from prefect_uq.files.numbers import grouped, is_number, parse_number
from prefect_uq.files.text import read_text

# Each of SALib's distributions, with our name for it and the meaning of each of its bounds.
_BOUNDS = {
    "unif": ("uniform", "low", "high"),
    "logunif": ("loguniform", "low", "high"),
    "norm": ("normal", "mean", "std"),
    "lognorm": ("lognormal", "log_mean", "log_std"),
    "truncnorm": ("normal", "low", "high", "mean", "std"),
    "triang": ("triangular", "low", "high", "mode"),
    "weibull": ("weibull_min", "c", "scale", "loc"),
}
# Matches quoted text, which is kept, or a comment. A # inside a word, as in pipe#2, is no comment.
_COMMENT = re.compile(r'("[^"]*")|(?:^|(?<=[\s,;|]))#.*')


def is_problem(inputs: Any) -> bool:
    """Tell whether a study's inputs are given as a SALib problem dict."""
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
        groups.setdefault(name if label is None or label != label else str(label), []).append(name)
    inputs = {row[0]: _input(*row) for row in zip(names, kinds, bounds, strict=True)}
    # SALib lets a group share a name with an input. Here both get an index, so they cannot.
    return inputs, {
        f"{label} group" if label in inputs else label: members
        for label, members in groups.items()
        if members != [label]
    }


def _input(name: str, kind: str, bounds: Any) -> dict[str, Any]:
    """Return the study file's table for one of SALib's distributions and its bounds."""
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
    rows: list[tuple[str, list[float], str, str]] = []
    for line, text in enumerate(read_text(path, limits.STUDY_BYTES).split("\n"), start=1):
        if not (cells := _cells(text)):
            continue
        name, low, high, group, kind, *rest = cells + [""] * (5 - len(cells))
        try:
            bounds = [parse_number(bound.replace(",", ".")) for bound in (low, high)]
            if any(rest) or (is_number(group.replace(",", ".")) and is_number(kind or "x")):
                raise ValueError("has too many cells")
            if any(grouped(bound) and "," in bound for bound in (low, high)):
                raise ValueError("a comma in its bounds could mark decimals or thousands")
        except ValueError as error:
            if not rows and not any(map(is_number, cells)) and len(cells) > 2:
                continue  # A first line with no numbers is a header.
            raise InputError(
                f"{path}, line {line}: {error}. Each line needs a name and two bounds, "
                "then optionally a group and a distribution."
            ) from None
        if group in _BOUNDS and not kind:
            # SALib itself would take this for a group, and sample the input as uniform.
            group, kind = "", group
        rows.append((name, bounds, name if group in ("", "NA") else group, kind or "unif"))
    if not rows:
        raise InputError(f"{path}: names no input. Each line needs a name and two bounds.")
    columns = map(list, zip(*rows, strict=True))
    return dict(zip(("names", "bounds", "groups", "dists"), columns, strict=True))


def _cells(text: str) -> list[str]:
    """Split a line at the first separator that gives it two bounds, and drop any comment."""
    text = _COMMENT.sub(lambda match: match[1] or "", text).strip()
    if text.strip(" \t,;|") in ("", "sep="):
        return []
    options = []
    for separator in ";|\t, ":
        # Tabs and spaces may be repeated to align the columns.
        spaced = text.replace("\t", " ") if separator == " " else text
        cells = [
            c.strip()
            for c in next(csv.reader([spaced], delimiter=separator, skipinitialspace=True))
        ]
        if separator in "\t " and not (len(cells) == 5 and all(cells[:3])):
            cells = list(filter(None, cells))
        if len(cells) > 2 and all(is_number(cell.replace(",", ".")) for cell in cells[1:3]):
            return cells
        options.append(cells)
    return max(options, key=len)
