"""The checked probabilities, as the store's group of that name holds them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields
from enum import StrEnum
from typing import Any

import numpy as np
import xarray as xr

from prefect_uq.arrays import Floats
from prefect_uq.reliability.probability import relative_error
from prefect_uq.study.settings import Limit


class Obstacle(StrEnum):
    """Why more runs would not settle a probability."""

    UNREACHED = "unreached"
    FAILURES = "failures"
    NOISE = "noise"
    STEPS = "steps"
    LEVEL = "level"


@dataclass(frozen=True)
class Probability:
    """Each field is a variable over `limit`."""

    value: float
    low: float
    high: float
    passed: int  # how many runs have
    is_searched: bool  # for separate regions past the limit
    is_noisy: bool  # enough to widen the interval
    obstacle: str

    @property
    def error(self) -> float:
        return relative_error(self.value, self.low, self.high)

    def is_settled(self, tolerance: float) -> bool:
        return self.error <= tolerance and self.is_searched


def _definition(limit: Limit) -> str:
    return json.dumps(limit.model_dump())


def _place(stored: xr.Dataset | None, name: str, limit: Limit) -> int | None:
    """Return where a limit is stored, unless it has been added or edited since."""
    if stored is None:
        return None
    keys = list(zip(stored["limit"].values, stored["definition"].values, strict=True))
    return keys.index(key) if (key := (name, _definition(limit))) in keys else None


def from_dataset(stored: xr.Dataset | None, limits: Mapping[str, Limit]) -> dict[str, Probability]:
    found = {}
    for name, limit in limits.items():
        if stored is not None and (k := _place(stored, name, limit)) is not None:
            found[name] = Probability(
                *(stored[f.name].values.tolist()[k] for f in fields(Probability))
            )
    return found


def earlier_errors(
    stored: xr.Dataset | None, name: str, limit: Limit, runs: int
) -> tuple[Floats, Floats]:
    """Return the runs and a limit's error at each check with fewer runs than these."""
    if stored is None:
        return np.zeros(0), np.zeros(0)
    earlier, k = stored["runs"].values < runs, _place(stored, name, limit)
    errors = (
        np.full(len(earlier), np.nan) if k is None else stored["probability_error"].values[:, k]
    )
    return stored["runs"].values[earlier], errors[earlier]


def to_dataset(
    found: dict[str, Probability],
    limits: Mapping[str, Limit],
    runs: int,
    earlier: xr.Dataset | None,
) -> xr.Dataset:
    variables: dict[str, Any] = {
        "limit": ("limit", np.array(list(found), object)),
        "definition": ("limit", np.array([_definition(limits[name]) for name in found], object)),
    }
    for field in fields(Probability):
        values = [getattr(one, field.name) for one in found.values()]
        values = list(map(str, values)) if field.type is str else values
        variables[field.name] = (
            "limit",
            np.array(values, object if field.type is str else field.type),
        )
    checks = [] if earlier is None else [n for n in earlier["runs"].values if n < runs]
    errors = [[*earlier_errors(earlier, k, limits[k], runs)[1], v.error] for k, v in found.items()]
    variables["runs"] = ("check", [*checks, runs])
    variables["probability_error"] = (
        ("check", "limit"),
        np.reshape(errors, (-1, len(checks) + 1)).T,
    )
    return xr.Dataset(variables)
