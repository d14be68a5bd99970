"""An output's entry in the study: where its numbers are, and their shape."""

import math
import re
from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from prefect_uq import limits
from prefect_uq.study.section import KeyProblem, Section, check_names

# Most file systems allow 255.
_FOLDER_NAME_BYTES = 200
# Variables and dimensions that the store keeps beside an output's own.
_RESERVED = re.compile(r"input|other|quantiles?|mean|std|is_group|(first|total|second)(_.*)?")


def _check_key(name: str, key: str) -> None:
    if re.search(r"[/\\]|^\.|^__|^zarr\.json$", name) or len(name.encode()) > _FOLDER_NAME_BYTES:
        raise KeyProblem(
            key,
            f"{name!r} becomes a folder in the store, so it cannot hold a slash, start with "
            f"a dot or two underscores, or pass {_FOLDER_NAME_BYTES} bytes. Rename it.",
        )


class Output(Section):
    """Where a command leaves one output, and its dimensions if it is an array."""

    file: str | None = None
    column: str | int | None = None
    row: int | None = None
    regex: str | None = None
    key: str | None = None
    heading: str | None = None
    table: int | None = None
    reduce: Literal["max", "min", "max_abs", "mean", "integral"] | None = None
    fill: Any = None
    dimension: list[str] = Field(default_factory=list)
    shape: list[int] | None = None
    coordinates: list[float] | None = Field(default=None, max_length=limits.OUTPUT_ELEMENTS)
    coordinate_column: str | int | None = None
    units: str | None = None

    @field_validator("dimension", "shape", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str | int) else value

    @field_validator("coordinates", mode="before")
    @classmethod
    def _evenly_spaced(cls, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if (
            set(value) != {"start", "stop", "count"}
            or not all(type(number) in (int, float) for number in value.values())
            or value["count"] not in range(1, limits.OUTPUT_ELEMENTS + 1)
        ):
            raise ValueError(
                "must be a list, or a table of the numbers start, stop and count, "
                f"with count from 1 to {limits.OUTPUT_ELEMENTS:,}."
            )
        return np.linspace(value["start"], value["stop"], int(value["count"])).tolist()

    @field_validator("fill")
    @classmethod
    def _last_or_a_number(cls, value: Any) -> Any:
        if value in (None, "last") or (type(value) in (int, float) and math.isfinite(value)):
            return value
        raise ValueError(f'must be "last" or a number, but is {value!r:.60}.')

    @property
    def rule(self) -> dict[str, Any]:
        """The keys that are set, as simulators/curves.py takes them."""
        return self.model_dump(exclude_defaults=True)

    @property
    def known_shape(self) -> tuple[int, ...] | None:
        if self.coordinates is not None:
            return (len(self.coordinates),)
        return None if self.shape is None else tuple(self.shape)

    @property
    def is_array(self) -> bool:
        return bool(self.dimension or self.known_shape)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_names(self.dimension, "dimension")
        for name in self.dimension:
            _check_key(name, "dimension")
            if _RESERVED.fullmatch(name):
                raise KeyProblem("dimension", f"the store uses {name!r} itself. Rename it.")
        shape = self.known_shape
        if shape is not None:
            if not 0 < math.prod(shape) <= limits.OUTPUT_ELEMENTS or min(shape, default=1) < 1:
                raise ValueError(f"must have 1 to {limits.OUTPUT_ELEMENTS:,} elements.")
            if len(self.dimension) not in (0, len(shape)) or self.shape not in (None, list(shape)):
                raise ValueError("dimension, shape and coordinates do not agree. Correct them.")
        if self.column is not None and self.regex is not None:
            raise ValueError("has both column and regex. Keep one.")
        for key in ("column", "coordinate_column", "row", "table"):
            value = getattr(self, key)
            if value in (0, "") or (
                key.endswith("column") and isinstance(value, int) and value < 0
            ):
                raise KeyProblem(key, f"counts from 1, but is {value!r}.")
        if self.row and (
            self.is_array or self.reduce or (self.column is None and self.regex is None)
        ):
            raise KeyProblem("row", "picks one number of a column or regex. Remove it.")
        self._check_curve()
        if self.regex is not None:
            try:
                groups = re.compile(self.regex).groups
            except re.error as error:
                raise KeyProblem("regex", f"is not a regular expression: {error}.") from None
            if groups != 1:
                raise KeyProblem(
                    "regex", r"needs one (group) around the number, as in 'T = (\S+)'."
                )
        return self

    def _check_curve(self) -> None:
        for key in ("heading", "table"):
            if getattr(self, key) is not None and self.column is None:
                raise KeyProblem(key, "chooses the table that a column is read from. Add column.")
        if self.key is not None and (self.column is not None or self.regex is not None):
            raise KeyProblem("key", "is for a function or JSON. Remove it, or column and regex.")
        if self.reduce and self.is_array:
            raise KeyProblem("reduce", "gives one number. Remove dimension, shape and coordinates.")
        if self.coordinate_column is None:
            if self.reduce == "integral" or self.fill is not None:
                key = "reduce" if self.reduce == "integral" else "fill"
                raise KeyProblem(key, "needs the run's own grid. Add coordinate_column.")
        elif self.regex is not None or (
            self.column is None and isinstance(self.coordinate_column, int)
        ):
            raise KeyProblem("coordinate_column", "needs column, or must name a result's key.")
        elif self.coordinates is None and not self.reduce:
            raise KeyProblem("coordinate_column", "needs coordinates or reduce too. Add one.")
        if self.fill is not None and self.reduce:
            raise KeyProblem("fill", "is for coordinates, and reduce uses none. Remove it.")


def known_shapes(outputs: Mapping[str, Output]) -> dict[str, tuple[int, ...] | None]:
    return {name: output.known_shape for name, output in outputs.items()}


def check_output_names(names: Any) -> None:
    if len(names) > limits.OUTPUTS:
        raise KeyProblem("outputs", f"the limit is {limits.OUTPUTS}. Join them in an array output.")
    check_names(names, "outputs")
    seen: dict[str, str] = {}
    for name in names:
        _check_key(name, "outputs")
        # Some file systems would give the two the same folder.
        if (twin := seen.setdefault(name.casefold(), name)) != name:
            raise KeyProblem("outputs", f"{name!r} differs from {twin!r} by case alone. Rename it.")
