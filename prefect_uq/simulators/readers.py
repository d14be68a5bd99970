"""Reading a command's outputs from its run folder."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.errors import InputError
from prefect_uq.files.listings.lines import Line, numbered_lines
from prefect_uq.files.listings.matches import read_matches
from prefect_uq.files.listings.query import Query
from prefect_uq.files.listings.table import NotInListing
from prefect_uq.files.listings.values import Column, read_column
from prefect_uq.files.numbers import parse_number
from prefect_uq.files.text import decode, read_bytes, unicode_encoding_of
from prefect_uq.simulators import dakota
from prefect_uq.simulators.curves import default_of, from_named, shaped
from prefect_uq.simulators.in_folder import STDOUT
from prefect_uq.simulators.result_files import ResultFiles
from prefect_uq.store.outcome import RunFailed, collect, missing_output
from prefect_uq.study.outputs import Output, known_shapes
from prefect_uq.study.simulator import SimulatorSettings

JSON_RESULTS = "outputs.json"

# A JSON string, or else a number as Fortran and C write it: 1.5D+03, .5 or a lower-case nan.
_LOOSE_NUMBER = re.compile(r'"(?:\\.|[^"\\])*"|([-+]?(?:[\d.][\w.+-]*|nan|inf(?:inity)?))', re.I)


@dataclass(frozen=True)
class Reading:
    """An output's value, the file and lines that it came from, and what was decided on the way."""

    value: Any
    file: str
    lines: Sequence[Line] = ()
    notes: Sequence[str] = ()
    is_default: bool = False

    @property
    def source(self) -> str:
        if not self.lines:
            return self.file
        first, last = self.lines[0], self.lines[-1]
        if first is last:
            return f"{self.file}, line {first.number}: {first}"
        return f"{self.file}, {len(self.lines):,} lines, {first.number} to {last.number}: {first}"


def read_outputs(
    folder: Path, settings: SimulatorSettings, specs: Mapping[str, Output]
) -> dict[str, Floats]:
    """Return the outputs in `specs`, which may be only some of the study's, or raise RunFailed."""
    found = readings(folder, settings, specs)
    return collect({name: reading.value for name, reading in found.items()}, known_shapes(specs))


def readings(
    folder: Path, settings: SimulatorSettings, specs: Mapping[str, Output]
) -> dict[str, Reading]:
    """Return each output in `specs` with an account of where it was found."""
    reader = _FolderReader(folder, settings)
    try:
        if settings.protocol == "dakota":
            return reader.dakota_results(specs)
        return {name: reader.read(name, spec, specs) for name, spec in specs.items()}
    except InputError as error:
        raise RunFailed(reader.relative(error)) from None


class _FolderReader:
    """Reads outputs from one run's folder, and parses a file only once for all of them."""

    def __init__(self, folder: Path, settings: SimulatorSettings) -> None:
        self._folder, self._settings, self._files = folder, settings, ResultFiles(folder)
        self._text, self._lines = cache(self._read_text), cache(self._read_lines)
        self._document = cache(self._read_json)

    def relative(self, error: object) -> str:
        """Return a message with its paths shortened to those within the run's folder."""
        return str(error).replace(f"{self._folder}/", "")

    def read(self, name: str, spec: Output, all_specs: Mapping[str, Output]) -> Reading:
        is_text = spec.reads_table or spec.regex is not None
        pattern = spec.file or (STDOUT if is_text else JSON_RESULTS)
        path, notes = self._files.find(pattern, latest=spec.latest)
        file = str(self.relative(path))
        try:
            if is_text:
                reading = _reading_of(name, spec, file, self._column(path, spec))
            else:
                reading = self._json_entry(path, name, spec, all_specs)
        except NotInListing as error:
            if spec.default is None:
                raise RunFailed(f"missing output {name!r}: {self.relative(error)}") from None
            reading = Reading(default_of(spec.rule), file, (), [self.relative(error)], True)
        self._files.refuse_if_stale(path, reading.source)
        return replace(reading, notes=[*notes, *reading.notes])

    def dakota_results(self, specs: Mapping[str, Output]) -> dict[str, Reading]:
        self._files.refuse_if_damaged(dakota.RESULTS)
        path = self._folder / dakota.RESULTS
        lines, metadata = self._lines(path, ()), len(self._settings.dakota.metadata)
        self._files.refuse_if_stale(path, dakota.RESULTS)
        results = dakota.located_results(self._text(path), known_shapes(specs), metadata)
        return {
            name: Reading(values, dakota.RESULTS, [lines[k] for k in places])
            for name, (values, places) in results.items()
        }

    def _column(self, path: Path, spec: Output) -> Column:
        all_rows = spec.is_array or spec.reduce is not None
        if spec.regex is not None:
            assert not isinstance(spec.row, str)
            row = None if all_rows else spec.row or -1
            return read_matches(path, self._text(path), spec.regex, spec.headings, row)
        query = Query(
            column=spec.column,
            row=spec.row,
            headings=spec.headings,
            table=spec.table,
            widths=spec.widths,
            coordinate_column=spec.coordinate_column,
            all_rows=all_rows,
            default=spec.default,
        )
        return read_column(path, self._lines(path, tuple(spec.widths or ())), query)

    def _json_entry(
        self, path: Path, name: str, spec: Output, all_specs: Mapping[str, Output]
    ) -> Reading:
        document, key = self._document(path), spec.key or name
        if not isinstance(document, dict):
            document = {key: document} if len(all_specs) == 1 else {}
        if spec.default is not None and document.get(key) in (None, []):
            raise NotInListing(f"{path} has no value for {key!r}")
        if key not in document:
            raise RunFailed(missing_output(key, document, known_shapes(all_specs)))
        return Reading(from_named(document, {name: spec.rule})[name], self.relative(path))

    def _read_text(self, path: Path) -> str:
        """The study's encoding serves the files whose bytes do not show that they are Unicode."""
        data = read_bytes(path)
        encoding = unicode_encoding_of(data) or self._settings.encoding
        return decode(data, path, lenient=True, encoding=encoding)

    def _read_lines(self, path: Path, widths: tuple[int, ...]) -> list[Line]:
        return numbered_lines(self._text(path), widths)

    def _read_json(self, path: Path) -> Any:
        def standard(match: re.Match) -> str:
            return json.dumps(parse_number(match[1])) if match[1] else match[0]

        text = self._text(path)
        try:
            return json.loads(text)
        except (ValueError, RecursionError) as error:
            try:
                return json.loads(_LOOSE_NUMBER.sub(standard, text))
            except (ValueError, RecursionError):
                raise RunFailed(f"{path.name} is not valid JSON: {error}") from None


def _reading_of(name: str, spec: Output, file: str, column: Column) -> Reading:
    """Reduce or reshape the numbers that were read, as the output's keys say."""
    values, lines = column.values, column.lines
    if spec.reduce in ("max", "min", "max_abs"):
        ranked = {"max": values, "min": -values, "max_abs": np.abs(values)}[spec.reduce]
        lines = [lines[ranked.argmax()]]
    value: Any
    if spec.reduce or column.coordinates is not None:
        value = shaped(name, spec.rule, values, column.coordinates)
    elif not spec.is_array:
        value = values[0]
    else:
        shape = spec.known_shape
        value = values.reshape(shape) if shape and np.prod(shape) == len(values) else values
    return Reading(value, file, lines, column.notes)
