"""An output's entry in the study: where its numbers are, and their shape."""

import math
import re
from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from prefect_uq import limits
from prefect_uq.errors import InputError, listing
from prefect_uq.formulas import Formula
from prefect_uq.study.coordinates import parse_coordinates
from prefect_uq.study.section import KeyProblem, Section, check_names

# The longest name that may become a folder in the store. Most file systems allow 255 bytes.
_FOLDER_NAME_BYTES = 200
# Variables and dimensions that the store keeps beside an output's own.
_RESERVED = re.compile(r"input|other|quantiles?|mean|std|is_group|(first|total|second)(_.*)?")


def _check_folder_name(name: str, key: str) -> None:
    """Refuse a name, given under `key`, that could not be the name of a folder in the store."""
    if re.search(r"[/\\]|^\.|^__|^zarr\.json$", name) or len(name.encode()) > _FOLDER_NAME_BYTES:
        raise KeyProblem(
            key,
            f"{name!r} becomes a folder in the store, so it cannot hold a slash, start with "
            f"a dot or two underscores, or exceed {_FOLDER_NAME_BYTES} bytes. Rename it.",
        )


class Output(Section):
    """Where a command leaves one output, and its dimensions if it is an array.

    docs/simulators.md gives the meaning of each key.
    """

    file: str | None = None
    column: str | int | None = None
    row: int | str | None = None
    regex: str | None = None
    key: str | None = None
    heading: str | list[str] | None = None
    table: int | None = None
    reduce: Literal["max", "min", "max_abs", "mean", "sum", "integral"] | None = None
    fill: Any = None
    dimension: list[str] = Field(default_factory=list)
    shape: list[int] | None = None
    coordinates: list[float] | None = Field(default=None, max_length=limits.OUTPUT_ELEMENTS)
    coordinate_column: str | int | None = None
    units: str | None = None
    coordinate_units: str | None = None
    widths: list[int] | None = Field(default=None, min_length=1, max_length=limits.OUTPUT_ELEMENTS)
    default: float | None = None
    latest: bool = False
    formula: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _spell_out_coordinates(cls, given: Any) -> Any:
        if not isinstance(given, dict) or given.get("coordinates") is None:
            return given
        try:
            coordinates, units = parse_coordinates(given["coordinates"])
        except ValueError as error:
            raise KeyProblem("coordinates", str(error)) from None
        if units is not None and given.get("coordinate_units") not in (None, units):
            raise KeyProblem("coordinate_units", "contradicts the coordinates. Remove it.")
        units = given.get("coordinate_units") if units is None else units
        return given | {"coordinates": coordinates, "coordinate_units": units}

    @field_validator("dimension", "shape", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str | int) else value

    @field_validator("fill")
    @classmethod
    def _last_or_a_number(cls, value: Any) -> Any:
        if value in (None, "last") or (type(value) in (int, float) and math.isfinite(value)):
            return value
        raise ValueError(f'must be "last" or a number, but is {value!r:.60}.')

    @property
    def rule(self) -> dict[str, Any]:
        """The keys that are set, as the plain data that simulators/curves.py takes."""
        return self.model_dump(exclude_defaults=True)

    @property
    def known_shape(self) -> tuple[int, ...] | None:
        if self.coordinates is not None:
            return (len(self.coordinates),)
        return None if self.shape is None else tuple(self.shape)

    @property
    def is_array(self) -> bool:
        return bool(self.dimension or self.known_shape)

    @property
    def headings(self) -> list[str]:
        """The headings that lead to the output's table, the outermost first."""
        return [self.heading] if isinstance(self.heading, str) else self.heading or []

    @property
    def reads_table(self) -> bool:
        """Whether the output is read from a table, by its column or by the name of its row."""
        return self.regex is None and (self.column is not None or isinstance(self.row, str))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._check_formula()
        self._check_shape()
        self._check_source()
        self._check_row()
        self._check_curve()
        return self

    def _check_formula(self) -> None:
        if self.formula is None:
            return
        if others := [key for key in self.rule if key not in ("formula", "units")]:
            raise ValueError(
                f"has a formula, which decides its values and shape. Remove {listing(others)}."
            )
        try:
            Formula.parse(self.formula)
        except InputError as error:
            raise KeyProblem("formula", str(error)) from None

    def _check_shape(self) -> None:
        check_names(self.dimension, "dimension")
        for name in self.dimension:
            _check_folder_name(name, "dimension")
            if _RESERVED.fullmatch(name):
                raise KeyProblem("dimension", f"the store uses {name!r} itself. Rename it.")
        shape = self.known_shape
        if shape is not None:
            if not 0 < math.prod(shape) <= limits.OUTPUT_ELEMENTS or min(shape, default=1) < 1:
                raise ValueError(f"must have 1 to {limits.OUTPUT_ELEMENTS:,} elements.")
            if len(self.dimension) not in (0, len(shape)) or self.shape not in (None, list(shape)):
                raise ValueError("dimension, shape and coordinates do not agree. Correct them.")
        if self.coordinate_units is not None and self.coordinates is None:
            raise KeyProblem("coordinate_units", "has nothing to apply to. Add coordinates.")
        if self.default is not None and self.is_array and shape is None:
            raise KeyProblem("default", "needs the array's size. Add shape or coordinates.")

    def _check_source(self) -> None:
        """Check the keys that say where in a run's results the numbers are."""
        if self.column is not None and self.regex is not None:
            raise ValueError("has both column and regex. Keep one.")
        for key in ("column", "coordinate_column", "row", "table"):
            value = getattr(self, key)
            is_negative_column = key.endswith("column") and isinstance(value, int) and value < 0
            if value == 0 or is_negative_column or (isinstance(value, str) and not value.strip()):
                raise KeyProblem(key, f"counts from 1, but is {value!r}.")
        is_text = self.reads_table or self.regex is not None
        if self.heading is not None:
            if not is_text:
                raise KeyProblem("heading", "says where to look in a file. Add column or regex.")
            if not self.headings or not all(text.strip() for text in self.headings):
                raise KeyProblem("heading", "is empty. Give text that stands above the table.")
        for key in ("table", "widths"):
            if getattr(self, key) is not None and not self.reads_table:
                raise KeyProblem(key, "describes the table that a column is read from. Add column.")
        if self.widths and min(self.widths) < 1:
            raise KeyProblem("widths", "must each be at least 1 character.")
        if self.widths and isinstance(self.column, int) and self.column > len(self.widths):
            raise KeyProblem("column", f"is {self.column}, but widths has {len(self.widths)}.")
        if self.key is not None and is_text:
            raise KeyProblem("key", "is for a function or JSON. Remove it, or column and regex.")
        if self.latest and self.file is None:
            raise KeyProblem("latest", "chooses among the files that match. Add file.")
        if self.regex is not None:
            try:
                groups = re.compile(self.regex).groups
            except re.error as error:
                raise KeyProblem("regex", f"is not a regular expression: {error}.") from None
            if groups != 1:
                raise KeyProblem(
                    "regex", r"needs one (group) around the number, as in 'T = (\S+)'."
                )

    def _check_row(self) -> None:
        if isinstance(self.row, str) and self.regex is not None:
            raise KeyProblem("row", "names a table's row. Put the name in the regex instead.")
        is_one_of_many = self.column is not None or self.regex is not None
        if isinstance(self.row, int) and (self.is_array or self.reduce or not is_one_of_many):
            raise KeyProblem("row", "picks one number of a column or regex. Remove it.")

    def _check_curve(self) -> None:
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
    """Return each output's declared shape, or None where the results will decide it."""
    return {name: output.known_shape for name, output in outputs.items()}


def check_output_names(names: Any) -> None:
    """Refuse names that cannot be columns of a table, or folders in the store."""
    if len(names) > limits.OUTPUTS:
        raise KeyProblem("outputs", f"the limit is {limits.OUTPUTS}. Join them in an array output.")
    check_names(names, "outputs")
    seen: dict[str, str] = {}
    for name in names:
        _check_folder_name(name, "outputs")
        # A file system that ignores letter case would give the two outputs the same folder.
        if (twin := seen.setdefault(name.casefold(), name)) != name:
            raise KeyProblem("outputs", f"{name!r} differs from {twin!r} by case alone. Rename it.")
