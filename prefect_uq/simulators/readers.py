"""Reading a command's outputs from its run folder."""

import json
import re
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.errors import InputError
from prefect_uq.files.listings import Line
from prefect_uq.files.numbers import parse_number
from prefect_uq.files.tables import parse_table
from prefect_uq.files.text import read_text
from prefect_uq.simulators import dakota
from prefect_uq.simulators.curves import from_named, shaped
from prefect_uq.simulators.in_folder import STDOUT
from prefect_uq.simulators.table_choice import chosen_lines
from prefect_uq.store.outcome import RunFailed, Shapes, collect, missing_output
from prefect_uq.study.outputs import Output, known_shapes
from prefect_uq.study.simulator import SimulatorSettings

# JSON as Fortran and C write it: a D exponent, a bare decimal point, or a lower-case nan.
_LOOSE_NUMBER = re.compile(r'"(?:\\.|[^"\\])*"|([-+]?(?:[\d.][\w.+-]*|nan|inf(?:inity)?))', re.I)
_SHOWN_LENGTH = 120


class Reading(NamedTuple):
    """A value, and the file and lines that it was read from."""

    value: Any
    file: str
    lines: Sequence[Line] = ()

    @property
    def source(self) -> str:
        if not self.lines:
            return self.file
        (first, text), last = self.lines[0], self.lines[-1][0]
        place = (
            f"line {first}" if first == last else f"{len(self.lines):,} lines, {first} to {last}"
        )
        return f"{self.file}, {place}: {' '.join(text.split())[:_SHOWN_LENGTH]}"


def read_outputs(
    folder: Path, settings: SimulatorSettings, specs: Mapping[str, Output]
) -> dict[str, Floats]:
    found = readings(folder, settings, specs)
    return collect({name: reading.value for name, reading in found.items()}, known_shapes(specs))


def readings(
    folder: Path, settings: SimulatorSettings, specs: Mapping[str, Output]
) -> dict[str, Reading]:
    """`specs` has the outputs to read, which may be only some of the study's."""
    shapes, metadata = known_shapes(specs), len(settings.dakota.metadata)
    try:
        if settings.protocol == "dakota":
            text = read_text(folder / dakota.RESULTS, lenient=True)
            lines = list(enumerate(text.split("\n"), start=1))
            return {
                name: Reading(values, dakota.RESULTS, [lines[k] for k in at])
                for name, (values, at) in dakota.located_results(text, shapes, metadata).items()
            }
        document, found = cache(_json), {}
        for name, spec in specs.items():
            if spec.regex is not None:
                found[name] = _search(folder / (spec.file or STDOUT), name, spec)
            elif spec.column is not None:
                found[name] = _column(folder / (spec.file or STDOUT), name, spec)
            else:
                path = folder / (spec.file or "outputs.json")
                found[name] = Reading(_entry(document(path), name, spec, shapes), path.name)
        return found
    except InputError as error:
        raise RunFailed(str(error).replace(f"{folder}/", "")) from None


def _json(path: Path) -> Any:
    text = read_text(path)

    def standard(match: re.Match) -> str:
        return json.dumps(parse_number(match[1])) if match[1] else match[0]

    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        try:
            return json.loads(_LOOSE_NUMBER.sub(standard, text))
        except (ValueError, RecursionError):
            raise RunFailed(f"{path.name} is not valid JSON: {error}") from None


def _entry(document: Any, name: str, spec: Output, wanted: Shapes) -> Any:
    key = spec.key or name
    if not isinstance(document, dict):
        document = {key: document} if len(wanted) == 1 else {}
    if key not in document:
        raise RunFailed(missing_output(key, document, wanted))
    return from_named(document, {name: spec.rule})[name]


def _picked(
    path: Path, name: str, spec: Output, values: Floats, lines: list[Line], along: Floats | None
) -> Reading:
    """Return all values, their reduction, or the one row asked for: by default the last."""
    if spec.reduce in ("max", "min", "max_abs") and len(values) and np.isfinite(values).all():
        at = {"max": values, "min": -values, "max_abs": np.abs(values)}[spec.reduce].argmax()
        lines = [lines[at]]
    if spec.reduce or along is not None:
        return Reading(shaped(name, spec.rule, values, along), path.name, lines)
    if spec.is_array:
        shape = spec.known_shape
        fits = shape and np.prod(shape) == len(values)
        return Reading(values.reshape(shape or -1) if fits else values, path.name, lines)
    row = spec.row or -1
    if abs(row) > len(values):
        raise RunFailed(f"{path.name} has {len(values)} values, too few for row {row}")
    return Reading(values[row - (row > 0)], path.name, [lines[row - (row > 0)]])


def _search(path: Path, name: str, spec: Output) -> Reading:
    text = read_text(path, lenient=True)
    if not (matches := list(re.finditer(spec.regex or "", text, re.MULTILINE))):
        raise RunFailed(f"missing output {name!r}: nothing in {path.name} matches {spec.regex}")
    texts, places = text.split("\n"), [max(match.start(1), match.start()) for match in matches]
    ends = np.cumsum([len(line) + 1 for line in texts])
    lines = [(k + 1, texts[k]) for k in np.searchsorted(ends, places, side="right").tolist()]
    # Only the matches that are used need be numbers.
    row, values = spec.row or -1, np.full(len(matches), np.nan)
    used = range(len(matches)) if spec.is_array or spec.reduce else [row - (row > 0)]
    for k in (k for k in used if -len(matches) <= k < len(matches)):
        try:
            values[k] = parse_number(matches[k][1] or "")
        except ValueError as error:
            raise RunFailed(f"output {name!r} in {path.name}: {error}") from None
    return _picked(path, name, spec, values, lines, None)


def _column(path: Path, name: str, spec: Output) -> Reading:
    assert spec.column is not None
    names = [column for column in (spec.column, spec.coordinate_column) if isinstance(column, str)]
    lines = list(enumerate(read_text(path, lenient=True).split("\n"), start=1))
    table = parse_table(path, chosen_lines(path, lines, spec, names), names, lenient=True)
    # Adaptive solvers write each run on a grid of its own.
    along = None if spec.coordinate_column is None else table.numbers(spec.coordinate_column)
    rows = [lines[line - 1] for line, _ in table.rows]
    return _picked(path, name, spec, table.numbers(spec.column), rows, along)
