"""Writing and reading the store's `probabilities` group."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import xarray as xr

from prefect_uq.arrays import Floats
from prefect_uq.questions.probabilities.predictions import Prediction
from prefect_uq.questions.protocol import AimedPoints
from prefect_uq.reliability.probability import relative_error
from prefect_uq.store.store import Store
from prefect_uq.study.settings import Limit

GROUP = "probabilities"
# The fields of `StoredProbability` that are stored under another name.
_STORED_NAMES = {"violations": "passed", "stall_code": "obstacle"}


@dataclass(frozen=True)
class StoredProbability:
    """What a check stores of one limit. Each field is a variable over `limit`."""

    value: float
    low: float
    high: float
    # How many runs violate the limit.
    violations: int
    # Whether the search for other regions that violate the limit is complete.
    is_searched: bool
    # Whether noise near the limit widens the interval.
    is_noisy: bool
    # The code of the reason why more runs would not narrow the interval, or "" if they would.
    stall_code: str
    # Whether enough fresh runs have landed on their predicted side of the boundary. A check stored
    # without this and the following variables has these defaults.
    is_confirmed: bool = True
    # How many such runs were made, and how many of them landed on the other side.
    confirming_runs: int = 0
    misses: int = 0
    # The share of other ways to violate the limit that are ruled out; see reliability/search.py.
    ruled_out: float = np.nan

    @property
    def error(self) -> float:
        return relative_error(self.value, self.low, self.high)

    def has_converged(self, tolerance: float) -> bool:
        return self.error <= tolerance and self.is_searched and self.is_confirmed


def case_numbers(store: Store) -> list[int]:
    """Identify the cases over which a check is made. A campaign that never had any gives []."""
    return sorted(case.number for case in store.cases if case.number)


def definition_of(limit: Limit) -> str:
    return json.dumps(limit.model_dump())


def _position(dataset: xr.Dataset | None, name: str, limit: Limit) -> int | None:
    """Return a limit's position in the dataset, or None if it has been added or edited since."""
    if dataset is None:
        return None
    keys = list(zip(dataset["limit"].values, dataset["definition"].values, strict=True))
    return keys.index(key) if (key := (name, definition_of(limit))) in keys else None


def read_probabilities(
    dataset: xr.Dataset | None, limits: Mapping[str, Limit]
) -> dict[str, StoredProbability]:
    """Return the result of each limit that is stored with its present definition."""
    probabilities = {}
    for name, limit in limits.items():
        if dataset is not None and (k := _position(dataset, name, limit)) is not None:
            keys = {f.name: _STORED_NAMES.get(f.name, f.name) for f in fields(StoredProbability)}
            values = {
                f: dataset[key].values.tolist()[k] for f, key in keys.items() if key in dataset
            }
            probabilities[name] = StoredProbability(**values)
    return probabilities


def read_predictions(dataset: xr.Dataset | None, name: str, limit: Limit) -> list[Prediction]:
    """Return what was predicted of a limit's confirming runs, unless it has been edited since."""
    if dataset is None or "predicted_limit" not in dataset:
        return []
    rows = dataset["predicted_limit"].values == _position(dataset, name, limit)
    x, *others = (dataset[f"predicted_{f.name}"].values[rows] for f in fields(Prediction))
    return list(map(Prediction, x, *(column.tolist() for column in others)))


def read_next_runs(dataset: xr.Dataset | None) -> AimedPoints | None:
    """Return the runs that the stored check asked for, if any."""
    if dataset is None or not dataset.sizes["next"]:
        return None
    unit, x, purposes = (dataset[f"next_{name}"].values for name in ("unit", "x", "purpose"))
    return AimedPoints(unit, x, purposes.tolist())


def earlier_errors(
    dataset: xr.Dataset | None, name: str, limit: Limit, runs: int
) -> tuple[Floats, Floats]:
    """Return the number of runs and a limit's error, at each check with fewer than `runs` runs."""
    if dataset is None:
        return np.zeros(0), np.zeros(0)
    earlier, k = dataset["runs"].values < runs, _position(dataset, name, limit)
    errors = (
        np.full(len(earlier), np.nan) if k is None else dataset["probability_error"].values[:, k]
    )
    return dataset["runs"].values[earlier], errors[earlier]


def to_dataset(
    probabilities: dict[str, StoredProbability],
    limits: Mapping[str, Limit],
    next_runs: AimedPoints,
    predictions: Mapping[str, Sequence[Prediction]],
    runs: int,
    earlier: xr.Dataset | None,
) -> xr.Dataset:
    """Lay out a check made with this many `runs`, continuing the `earlier` dataset's history."""
    names = list(probabilities)
    variables: dict[str, Any] = {
        "limit": ("limit", np.array(names, object)),
        "definition": ("limit", np.array([definition_of(limits[name]) for name in names], object)),
    }
    for field in fields(StoredProbability):
        values = [getattr(one, field.name) for one in probabilities.values()]
        dtype: Any = object if field.type is str else field.type
        variables[_STORED_NAMES.get(field.name, field.name)] = ("limit", np.array(values, dtype))
    checks = [] if earlier is None else [n for n in earlier["runs"].values if n < runs]
    errors = [
        [*earlier_errors(earlier, name, limits[name], runs)[1], one.error]
        for name, one in probabilities.items()
    ]
    variables |= {
        "runs": ("check", [*checks, runs]),
        "probability_error": (("check", "limit"), np.reshape(errors, (-1, len(checks) + 1)).T),
        "next_unit": (("next", "input"), next_runs.unit),
        "next_x": (("next", "input"), next_runs.x),
        "next_purpose": ("next", np.array(next_runs.purposes, object)),
    }
    if made := [(k, one) for k, name in enumerate(names) for one in predictions[name]]:
        variables["predicted_limit"] = ("prediction", [k for k, _ in made])
        for field in fields(Prediction):
            column = np.array([getattr(one, field.name) for _, one in made])
            variables[f"predicted_{field.name}"] = (("prediction", "input")[: column.ndim], column)
    return xr.Dataset(variables)
