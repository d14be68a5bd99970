"""The study's [observations] and [calibration] tables. docs/calibration.md has their keys."""

import math
import re
from collections.abc import Collection, Mapping
from datetime import date
from typing import Any, Self

import numpy as np
from pydantic import Field, field_validator, model_serializer, model_validator

from prefect_uq import limits
from prefect_uq.errors import InputError, choices, listing
from prefect_uq.files.dates import seconds_of
from prefect_uq.files.text import check_encoding
from prefect_uq.study.coordinates import parse_coordinates
from prefect_uq.study.distributions import parse_input
from prefect_uq.study.one_input import Input, is_finite_number
from prefect_uq.study.section import KeyProblem, Section

# The keys that may be a table with an entry for each load case.
KEYS_BY_CASE = ("value", "values", "file", "column")
# The keys that say how a file is read, and mean nothing without one.
FILE_KEYS = (
    "column",
    "coordinate_column",
    "case_column",
    "noise_column",
    "missing",
    "day_first",
    "encoding",
)
# A noise such as "5%" or "2.5 %".
_PERCENTAGE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*%\s*")
# A learnt noise's prior may put this much probability at or below zero, which is cut off.
_MAX_SHARE_BELOW_ZERO = 1e-6


class Observation(Section):
    """An entry of [observations]: what was measured of one output, and how precisely."""

    value: Any = None
    values: Any = None
    coordinates: Any = None
    file: Any = None
    column: Any = None
    coordinate_column: Any = None
    case_column: Any = None
    noise: Any = None
    noise_column: Any = None
    min_noise: float | None = Field(default=None, gt=0)
    units: str | None = None
    coordinate_units: str | None = None
    start: Any = None
    missing: Any = None
    day_first: bool | None = None
    encoding: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _is_table(cls, given: Any) -> Any:
        if isinstance(given, int | float | list | str):
            key = "file" if isinstance(given, str) else "value" + "s" * isinstance(given, list)
            raise ValueError(f"must be a table. Write {{ {key} = ..., noise = ... }}.")
        return given

    @field_validator("value")
    @classmethod
    def _is_number(cls, given: Any) -> Any:
        for one in _each_case(given):
            if not is_finite_number(one):
                hint = " For several, use the key values." * isinstance(one, list)
                raise ValueError(f"must be a number, but is {one!r:.60}.{hint}")
        return given

    @field_validator("values")
    @classmethod
    def _are_numbers(cls, given: Any) -> Any:
        """Write each gap as None, since a stored study is JSON, which has no NaN."""
        if isinstance(given, dict) and given:
            return {case: _checked_array(one) for case, one in given.items()}
        return None if given is None else _checked_array(given)

    @field_validator("coordinates", "start")
    @classmethod
    def _with_dates_as_text(cls, given: Any) -> Any:
        if isinstance(given, dict):
            return {key: _date_as_text(item) for key, item in given.items()}
        return list(map(_date_as_text, given)) if isinstance(given, list) else _date_as_text(given)

    @field_validator("file")
    @classmethod
    def _is_path(cls, given: Any) -> Any:
        for one in _each_case(given):
            if not isinstance(one, str) or not one.strip():
                raise ValueError(f"must be a file's name in quotes, but is {one!r:.60}.")
        return given

    @field_validator("column")
    @classmethod
    def _are_columns_by_case(cls, given: Any) -> Any:
        for one in _each_case(given):
            _check_columns(one)
        return given

    @field_validator("coordinate_column")
    @classmethod
    def _are_columns(cls, given: Any) -> Any:
        _check_columns(given)
        return given

    @field_validator("case_column", "noise_column")
    @classmethod
    def _is_column(cls, given: Any) -> Any:
        _check_columns(None if given is None else [given])
        return given

    @field_validator("missing")
    @classmethod
    def _are_markers(cls, given: Any) -> Any:
        for marker in as_list(given):
            if not (isinstance(marker, str) or is_finite_number(marker)):
                raise ValueError(f'must be numbers or texts, such as [-999, "M"], not {marker!r}.')
        return None if given is None else as_list(given)

    @field_validator("encoding")
    @classmethod
    def _is_encoding(cls, name: str | None) -> str | None:
        return None if name is None else check_encoding(name)

    @field_validator("noise")
    @classmethod
    def _is_noise(cls, given: Any) -> Any:
        if isinstance(given, str):
            if not (match := _PERCENTAGE.fullmatch(given)) or not float(match[1]):
                raise ValueError(
                    f'as text, must be a percentage above 0, such as "5%", but is {given!r:.60}. '
                    "Write a number without quotes, or name a column with noise_column."
                )
        elif isinstance(given, list):
            given = _checked_array(given)
            if (np.array(given, float) <= 0).any():
                raise ValueError("are standard deviations, and must each be above 0.")
        elif isinstance(given, int | float):
            if not is_finite_number(given) or given <= 0:
                raise ValueError(
                    f"is a standard deviation, and must be above 0, but is {given!r}. For an "
                    "exact value, give the smallest difference that matters to you."
                )
        elif given is not None:
            return _noise_prior(given).spec
        return given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        sources = [key for key in ("value", "values", "file") if getattr(self, key) is not None]
        if not sources:
            raise ValueError("has no measurement. Add value, values or file.")
        if len(sources) > 1:
            raise ValueError(f"has both {sources[0]} and {sources[1]}. Keep one.")
        for key in FILE_KEYS if self.file is None else ():
            if getattr(self, key) is not None:
                raise KeyProblem(key, "says how a file is read. Add file, or remove it.")
        if self.noise is not None and self.noise_column is not None:
            raise ValueError("has both noise and noise_column. Keep one.")
        if self.min_noise and not (self.noise_share or self.noise_column):
            raise KeyProblem("min_noise", "is for a percentage or a noise_column. Remove it.")
        self._check_cases()
        self._check_coordinates()
        self._check_listed_noise()
        return self

    def _check_cases(self) -> None:
        keys = [key for key in KEYS_BY_CASE if isinstance(getattr(self, key), dict)]
        if keys and self.case_column is not None:
            raise ValueError(f"has both case_column and a {keys[0]} for each case. Keep one.")
        if len(keys) > 1 and self.file.keys() != self.column.keys():
            raise ValueError("file and column name different cases. Name the same in both.")

    def _check_coordinates(self) -> None:
        if self.start is not None:
            try:
                seconds_of(self.start if isinstance(self.start, str) else "")
            except ValueError:
                raise KeyProblem(
                    "start", f"must be a date such as 2020-06-01, but is {self.start!r:.40}."
                ) from None
        if self.coordinates is None:
            return
        if self.file is not None:
            raise KeyProblem("coordinates", "are for values. For a file, use coordinate_column.")
        try:
            found = parse_coordinates(self.coordinates)[0]
        except ValueError as error:
            raise KeyProblem("coordinates", str(error)) from None
        if not (isinstance(found, list) and all(map(is_finite_number, found))):
            raise KeyProblem("coordinates", "must be a list of numbers, or of dates.")
        for values in map(as_list, self.written.values()):
            if len(values) != len(found):
                raise KeyProblem(
                    "coordinates",
                    f"has {len(found):,} entries, for {len(values):,} measured. Give one for each.",
                )

    def _check_listed_noise(self) -> None:
        if not isinstance(self.noise, list):
            return
        if self.file is not None:
            raise KeyProblem("noise", "is a list, which is for values. Use noise_column.")
        noise = np.array(self.noise, float)
        for values in (np.array(as_list(one), float) for one in self.written.values()):
            if noise.shape != values.shape or (np.isnan(noise) & ~np.isnan(values)).any():
                raise KeyProblem("noise", "as a list, must have a number for each measured value.")

    @model_serializer
    def _given_keys(self) -> dict[str, Any]:
        """Serialise only the keys that are set."""
        return {key: value for key, value in vars(self).items() if value is not None}

    @property
    def written(self) -> dict[str | None, Any]:
        """The measurements that stand in the study itself, by case, or under None for no case."""
        given = self.values if self.value is None else self.value
        return {} if given is None else by_case(given)

    @property
    def noise_share(self) -> float | None:
        """The noise as a share of each measured value, if it is given as a percentage."""
        match = _PERCENTAGE.fullmatch(self.noise) if isinstance(self.noise, str) else None
        return float(match[1]) / 100 if match else None

    @property
    def learns_noise(self) -> bool:
        return self.noise_column is None and (self.noise is None or isinstance(self.noise, dict))

    @property
    def noise_prior(self) -> Input | None:
        """The distribution that the study gives a learnt noise, if it gives one."""
        return parse_input(self.noise) if isinstance(self.noise, dict) else None


class Calibration(Section):
    """The [calibration] table: which inputs the measurements are to determine."""

    inputs: list[str] | None = None

    @field_validator("inputs", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @field_validator("inputs")
    @classmethod
    def _are_distinct(cls, names: list[str] | None) -> list[str] | None:
        if names == []:
            raise ValueError("is empty. Name the inputs to learn, or remove it to learn them all.")
        if names and len(set(names)) < len(names):
            raise ValueError("names an input twice. List each once.")
        return names


def noise_name(output: str) -> str:
    """Return the name under which the posterior has an output's learnt noise."""
    return f"{output}_noise"


def by_case(given: Any) -> dict[str | None, Any]:
    return dict(given) if isinstance(given, dict) else {None: given}


def as_list(given: Any) -> list[Any]:
    return [] if given is None else given if isinstance(given, list) else [given]


def check_observations(
    observations: Mapping[str, Observation], inputs: Mapping[str, Input], cases: Collection[str]
) -> None:
    """Raise `KeyProblem` if an entry does not fit the study's inputs or load cases."""
    for name, entry in observations.items():
        place = f"observations.{name}"
        if name in inputs:
            raise KeyProblem(
                place,
                f"{name!r} is an input. Put what is known of it into its distribution, or observe "
                f'an output with formula = "{name}".',
            )
        if entry.learns_noise and noise_name(name) in inputs:
            raise KeyProblem(
                place, f"its learnt noise is called {noise_name(name)!r}. Rename that input."
            )
        named = [(key, case) for key in KEYS_BY_CASE for case in by_case(getattr(entry, key))]
        for key, case in named:
            if case is not None and case not in cases:
                hint = choices(case, cases, "cases") if cases else "The study has no [cases]."
                raise KeyProblem(f"{place}.{key}", f"{case!r} is not a case. {hint}")
        if entry.case_column is not None and not cases:
            raise KeyProblem(f"{place}.case_column", "needs a [cases] table. Add it.")


def _each_case(given: Any) -> list[Any]:
    if given == {}:
        raise ValueError("is an empty table. Give it an entry for a case.")
    return [] if given is None else list(by_case(given).values())


def _date_as_text(given: Any) -> Any:
    return given.isoformat() if isinstance(given, date) else given


def _check_columns(given: Any) -> None:
    if given == []:
        raise ValueError("is empty. Name a column.")
    for column in as_list(given):
        is_name = isinstance(column, str) and column.strip()
        if not (is_name or (type(column) is int and column > 0)):
            raise ValueError(f"must be a column's name, or its number from 1, not {column!r:.60}.")
    if len(set(as_list(given))) < len(as_list(given)):
        raise ValueError("names a column twice. List each once.")


def _checked_array(given: Any) -> list[Any]:
    """Return nested lists of floats with None for each gap, or raise ValueError."""
    cells = np.array(as_list(given), object)
    if cells.size > limits.MEASUREMENTS:
        raise ValueError(f"has {cells.size:,} numbers, and the limit is {limits.MEASUREMENTS:,}.")
    is_gap = [cell is None or (type(cell) is float and math.isnan(cell)) for cell in cells.flat]
    odd = [c for c, gap in zip(cells.flat, is_gap, strict=True) if not (gap or is_finite_number(c))]
    if odd and isinstance(odd[0], list):
        raise ValueError("has rows of different lengths. Write nan for a gap.")
    if odd:
        raise ValueError(f"must be numbers, with nan for a gap, but has {odd[0]!r:.60}.")
    if all(is_gap):
        raise ValueError("has no number. Add the measurements.")
    cells[np.reshape(is_gap, cells.shape)] = None
    return list(cells.tolist())


def _noise_prior(given: Any) -> Input:
    if isinstance(given, dict) and "distribution" not in given:
        raise ValueError(
            f'as a table, needs a key such as distribution = "loguniform", but has '
            f"{listing(given)}. For a column of standard deviations, use noise_column."
        )
    try:
        prior = parse_input(given)
    except InputError as error:
        raise ValueError(str(error)) from None
    if not prior.is_sampled or prior.discrete:
        raise ValueError("needs a continuous distribution. For a known noise, give the number.")
    if prior.law.cdf(0) > _MAX_SHARE_BELOW_ZERO:
        raise ValueError(
            "is a standard deviation, but this distribution goes below 0. Use one such as "
            "loguniform or lognormal, or add truncate = [0, inf]."
        )
    return prior
