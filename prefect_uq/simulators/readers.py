"""Reading a command's outputs from its run folder."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.errors import InputError
from prefect_uq.files.numbers import parse_number
from prefect_uq.files.tables import read_table
from prefect_uq.files.text import read_text
from prefect_uq.simulators import dakota
from prefect_uq.simulators.in_folder import STDOUT
from prefect_uq.store.outcome import RunFailed, Shapes, collect, missing_output
from prefect_uq.study.simulator import Output

# Solvers print about seven digits, so a grid may end this share of its length short.
_COORDINATE_SLACK = 1e-6
# JSON as Fortran and C write it: a D exponent, a bare decimal point, or a lower-case nan.
_LOOSE_NUMBER = re.compile(r'"(?:\\.|[^"\\])*"|([-+]?(?:[\d.][\w.+-]*|nan|inf(?:inity)?))', re.I)


def read_outputs(
    folder: Path, specs: Mapping[str, Output], shapes: Shapes, protocol: str
) -> dict[str, Floats]:
    try:
        if protocol == "dakota":
            text = read_text(folder / dakota.RESULTS, lenient=True)
            return collect(dakota.results(text, shapes), shapes)
        values: dict[str, Any] = {}
        documents: dict[str, Any] = {}
        for name, spec in specs.items():
            if spec.regex is not None:
                values[name] = _search(folder / (spec.file or STDOUT), name, spec)
            elif spec.column is not None:
                values[name] = _column(folder / (spec.file or STDOUT), spec)
            else:
                file = spec.file or "outputs.json"
                if file not in documents:
                    documents[file] = _json(folder / file)
                document = documents[file]
                if not isinstance(document, dict) and len(specs) == 1:
                    document = {name: document}
                if not isinstance(document, dict) or name not in document:
                    given = document if isinstance(document, dict) else {}
                    raise RunFailed(missing_output(name, given, shapes))
                values[name] = document[name]
        return collect(values, shapes)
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


def _pick(values: Any, spec: Output, path: Path) -> Any:
    """Return all values for an array output, or the one row asked for: by default the last."""
    if spec.is_array:
        shape = spec.known_shape
        return np.reshape(values, shape) if shape and np.prod(shape) == len(values) else values
    row = spec.row or -1
    if abs(row) > len(values):
        raise RunFailed(f"{path.name} has {len(values)} values, too few for row {row}")
    return values[row - 1 if row > 0 else row]


def _search(path: Path, name: str, spec: Output) -> Any:
    found = re.findall(spec.regex or "", read_text(path, lenient=True), re.MULTILINE)
    if not found:
        raise RunFailed(f"missing output {name!r}: nothing in {path.name} matches {spec.regex}")
    picked = np.array(_pick(found, spec, path))
    try:
        return np.reshape([parse_number(text) for text in picked.ravel()], picked.shape)
    except ValueError as error:
        raise RunFailed(f"output {name!r} in {path.name}: {error}") from None


def _column(path: Path, spec: Output) -> Any:
    assert spec.column is not None
    names = [name for name in (spec.column, spec.coordinate_column) if isinstance(name, str)]
    table = read_table(path, names, lenient=True)
    values = table.numbers(spec.column)
    if spec.coordinate_column is None or spec.coordinates is None:
        return _pick(values, spec, path)
    # Adaptive solvers write each run on a grid of its own.
    along = table.numbers(spec.coordinate_column)
    if not len(along) or not (np.diff(along) >= 0).all():
        raise RunFailed(f"column {spec.coordinate_column!r} of {path.name} does not rise")
    slack = _COORDINATE_SLACK * (along[-1] - along[0])
    if min(spec.coordinates) < along[0] - slack or max(spec.coordinates) > along[-1] + slack:
        raise RunFailed(
            f"{path.name} covers {along[0]:g} to {along[-1]:g}, less than the output's coordinates"
        )
    return np.interp(spec.coordinates, along, values)
