"""Finding where in an output each measurement was made.

A place is a position along each of the output's dimensions. It counts elements from 0, and has a
fraction if it lies between two, where the output is interpolated linearly.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np
import pandas as pd
from scipy import sparse

from prefect_uq.arrays import Floats, Ints
from prefect_uq.errors import InputError, count
from prefect_uq.files.dates import DATE_UNITS, date_text, seconds_of
from prefect_uq.files.units import conversion_factor
from prefect_uq.observations.noise import Noise, noise_of
from prefect_uq.observations.records import Record
from prefect_uq.store.runs import Layout
from prefect_uq.study.observations import Observation

# A position within this share of a step from an element is that element, since files round numbers.
_SAME_POSITION = 1e-4
# A column that the study does not name agrees with the coordinates within this share of a step.
_SAME_UNUSED_POSITION = 0.05
# A unit of temperature, with the first letter of its scale.
_TEMPERATURE = re.compile(r"(?:°|deg(?:rees?)?)? ?([CFK])(?:elsius|ahrenheit|elvin)?", re.I)
# With more uses than about this many, their scatter is taken to be normal.
_MANY_USES = 8
_MANY_USES_NOTE = (
    " With so many, any scatter from use to use is taken to be normal, so a skewed output is "
    "better observed as its logarithm."
)


@dataclass(frozen=True)
class Observed:
    """The M measurements of one output that can be compared with it, in the output's units."""

    values: Floats
    noise: Noise
    # The place (M, dimensions) of each.
    positions: Floats
    # Multiplies the output's flattened elements into its values at those places: (M, elements).
    weights: sparse.csr_array
    # Equal for repeated measurements of one place.
    elements: Ints
    # Which measurement of its place each is, from 0, if gaps are counted too.
    uses: Ints
    # Whether the noise was given as percentages of the values.
    is_relative: bool
    # Equal along one curve. Each repeat of a curve is another.
    series: Ints
    # A curve runs along the output's longest dimension. These are the flat index of the nearest
    # curve among the other dimensions, and the coordinate along it.
    curves: Ints
    coordinates: Floats
    # A sentence on what was read, and one on each thing that was dropped or assumed.
    description: str
    notes: list[str]

    @property
    def has_repeats(self) -> bool:
        return bool(self.elements.max() + 1 < len(self.elements))

    def simulated(self, y: Floats) -> Floats:
        """Return an output (runs, elements) at the measured places, as (runs, M)."""
        return np.asarray(self.weights @ y.T).T


def place(
    entry: Observation, records: Sequence[Record], layout: Layout, cases: Sequence[str]
) -> Observed:
    """Set the records beside an output, or raise `InputError` if they do not fit it.

    `layout` is that of one run. With `cases`, they are the first dimension of every place.
    """
    placer = _Placer(entry, layout, cases)
    parts = [placer.place(record) for record in records]
    values, given, positions = (np.concatenate(column) for column in zip(*parts, strict=True))
    uses, has_value = _occurrences(_numbered(positions)), ~np.isnan(values)
    values, given, positions, uses = (one[has_value] for one in (values, given, positions, uses))
    if not len(values):
        raise InputError(
            f"all the measurements lie outside the output's range, {placer.span}. Check their "
            "coordinates and units."
        )
    noise = noise_of(entry, values, given, placer.factor(records[0]), layout.units or "")
    elements = _numbered(positions)
    repeat = _occurrences(elements)
    axis = placer.axis
    across = positions if axis is None else np.delete(positions, axis, axis=1)
    shape_across = tuple(size for k, size in enumerate(placer.whole_shape) if k != axis)
    notes = [*(note for record in records for note in record.notes), *placer.notes, *noise.notes]
    if repeat.any():
        notes.append(
            f"Repeated measurements ({np.count_nonzero(repeat):,} beyond the first of each place) "
            "are taken to come from separate uses of the thing."
            + _MANY_USES_NOTE
            * (len(np.unique(uses)) > _MANY_USES)
        )
    if between := int((positions % 1 != 0).any(axis=1).sum()):
        notes.append(
            f"The output is interpolated linearly to {count(between, 'measurement')} between its "
            "elements."
        )
    coordinates = np.zeros(len(values)) if axis is None else placer.coordinates_at(positions)
    sources = " and ".join(dict.fromkeys(record.source for record in records))
    return Observed(
        values=values,
        noise=noise,
        positions=positions,
        weights=_weights(positions, placer.whole_shape, placer.order),
        elements=elements,
        uses=uses,
        is_relative=bool(noise.proportional) or all(record.is_relative for record in records),
        series=_numbered(np.column_stack([across, repeat])),
        curves=_flat(np.rint(across).astype(int), shape_across),
        coordinates=coordinates,
        description=f"{_overview(values, layout.units)} from {sources}"
        f"{placer.extent(positions, coordinates)}. {noise.description}",
        notes=list(dict.fromkeys(notes)),
    )


def _overview(values: Floats, units: str | None) -> str:
    span = f"{values.min():.6g}" + f" to {values.max():.6g}" * bool(np.ptp(values))
    return f"{count(len(values), 'measurement')} ({f'{span} {units}' if units else span})"


def _numbered(rows: Floats) -> Ints:
    """Give equal rows equal numbers."""
    padded = np.column_stack([rows, np.zeros(len(rows))])
    return np.unique(padded, axis=0, return_inverse=True)[1].ravel()


def _occurrences(numbers: Ints) -> Ints:
    """Count how often each number has occurred before."""
    return pd.Series(numbers).groupby(numbers).cumcount().to_numpy()


def _flat(index: Ints, shape: tuple[int, ...]) -> Ints:
    """Turn rows of indices into places in a flattened array, which may have no dimension."""
    return np.ravel_multi_index(tuple(index.T), shape) if shape else np.zeros(len(index), np.int64)


def _also_at_gaps(positions: Floats, x: Floats) -> Floats:
    """Give a row without a position that of any other row with the same coordinate x."""
    return pd.Series(positions).groupby(x, dropna=False).transform("first").to_numpy(float)


def _weights(positions: Floats, shape: tuple[int, ...], order: Ints | None) -> sparse.csr_array:
    """Return the weights of multilinear interpolation, without those that are zero."""
    below, fraction = np.divmod(positions, 1)
    rows, columns, weights = [], [], []
    for corner in product(*((0, 1) if part.any() else (0,) for part in fraction.T)):
        weight = np.where(corner, fraction, 1 - fraction).prod(axis=1)
        index = (below + corner).astype(int)[weight > 0]
        if order is not None:
            index[:, -1] = order[index[:, -1]]
        rows.append(np.flatnonzero(weight))
        columns.append(_flat(index, shape))
        weights.append(weight[weight > 0])
    at = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(weights), at), (len(positions), prod(shape)))


class _Placer:
    """Positions count an output's coordinates in rising order, whatever order they have."""

    def __init__(self, entry: Observation, layout: Layout, cases: Sequence[str]) -> None:
        self._entry, self._layout = entry, layout
        self._cases, self._dims, self._shape = list(cases), layout.dims, layout.shape
        self.whole_shape = (len(cases), *layout.shape) if cases else layout.shape
        self.notes: list[str] = []
        self._grid, self.order = None, None
        if layout.coordinates and len(self._shape) == 1:
            self.order = np.argsort(layout.coordinates, kind="stable")
            self._grid = np.array(layout.coordinates)[self.order]
        self.axis = bool(self._cases) + int(np.argmax(self._shape)) if self._shape else None

    def place(self, record: Record) -> tuple[Floats, Floats, Floats]:
        """Return the values and gaps that have a place, their listed noise or NaN, and places."""
        if record.coordinates is None:
            positions = self._in_order(record)
        else:
            positions = self._at_coordinates(record, record.coordinates)
        factor, values = self.factor(record), record.values.ravel()
        noise = np.full(len(values), np.nan) if record.noise is None else record.noise.ravel()
        if positions.shape[1] < len(self.whole_shape):
            positions = np.column_stack([np.full(len(values), self._case_of(record)), positions])
        kept = ~np.isnan(positions).any(axis=1)
        return factor * values[kept], factor * noise[kept], positions[kept]

    def _case_of(self, record: Record) -> int:
        if record.case is None and len(self._cases) > 1:
            key = "values" if self._entry.file is None else "column"
            example = ", ".join(f"{case} = ..." for case in self._cases[:2])
            raise InputError(
                f"does not say in which case the measurements were made. Write {key} = "
                f"{{ {example} }}{', or add case_column' * (key == 'column')}."
            )
        return 0 if record.case is None else self._cases.index(record.case)

    def factor(self, record: Record) -> float:
        """Return what converts a record's values to the output's unit."""
        own, target = record.units, self._layout.units
        if own and not target:
            self.notes.append(
                f"The measurements are in {own}, and so is the output taken to be, since it has no "
                "`units`."
            )
        if (factor := conversion_factor(own, target) if own and target else 1.0) is None:
            raise InputError(
                f"the measurements are in {own}, which cannot be converted to the output's "
                f"{target}. Convert them and any noise yourself, or observe an output whose "
                "formula converts."
                + f' If they only spell that unit otherwise, add units = "{target}".'
                * (not _are_two_temperatures(own, target or ""))
            )
        if factor != 1:
            has_noise = self._entry.noise is not None or self._entry.noise_column is not None
            also = ", and so is their noise" * (has_noise and not self._entry.noise_share)
            self.notes.append(f"The measurements are converted from {own} to {target}{also}.")
        return factor

    def _in_order(self, record: Record) -> Floats:
        """Place values that have no coordinates, by their shape."""
        given = record.values.shape
        is_whole = record.case is None and len(self._cases) > 1
        shape = self.whole_shape if is_whole else self._shape
        flat = np.arange(prod(shape))
        if given in (shape, (len(flat),)) or not shape:
            index = np.resize(flat, given)
        elif given[1:] == shape or (len(given) == 2 and given[1] == len(flat)):
            index = np.broadcast_to(flat.reshape(given[1:]), given)
            self.notes.append(f"Each row of {record.source} is taken to measure every element.")
        elif given[:-1] in (shape, (len(flat),)):
            index = np.broadcast_to(flat.reshape(*given[:-1], 1), given)
        else:
            if is_whole:
                self._case_of(record)
            key = "coordinates" if self._entry.file is None else "coordinate_column"
            raise InputError(
                f"has {' by '.join(f'{n:,}' for n in given)} values in {record.source}, but the "
                f"output has {' by '.join(f'{n:,}' for n in shape)} elements. Give one for each, "
                f"with nan for a gap, or say where each was measured with {key}"
                f"{f' = {record.unused_name}' * bool(record.unused_name)}."
            )
        if self._entry.file is not None and given[0] > 1 and shape and given[1:] != shape:
            self.notes.append(
                f"The rows are taken to be the output's elements, in order. {self._unused(record)}"
            )
        if not shape:
            return np.zeros((index.size, 0))
        positions = np.column_stack(np.unravel_index(index.ravel(), shape))
        if self.order is not None:
            positions[:, -1] = np.argsort(self.order)[positions[:, -1]]
        return positions.astype(float)

    def _unused(self, record: Record) -> str:
        """Say what became of a column that may hold the rows' coordinates.

        Raise `InputError` if its unit shows that it does, and they are not the output's.
        """
        if (x := record.unused) is None:
            return "If they have a grid of their own, name it as coordinate_column."
        name, unit, target = record.unused_name, record.unused_unit, self._layout.coordinate_units
        ends = " to ".join(_shown(end, unit) for end in (np.nanmin(x), np.nanmax(x)))
        column = f"{name} ({ends}{f' {unit}' * (unit not in ('', DATE_UNITS))})"
        factor = conversion_factor(unit, target) if unit and target else None
        grid = np.array(self._layout.coordinates or ())
        if len(grid) == len(x):
            slack = _SAME_UNUSED_POSITION * np.abs(np.diff(grid)).min()
            if np.nanmax(np.abs((factor or 1) * x - grid)) <= slack:
                return f"Column {name} agrees with that."
            if factor:
                raise InputError(
                    f"the file's column {column} differs from the output's coordinates "
                    f"({self.span}). If it says where each row was measured, add "
                    f"coordinate_column = {name}. If not, remove it from the file."
                )
        return (
            f"Column {column} is not used. If it says where each row was measured, add "
            f"coordinate_column = {name}."
        )

    def _at_coordinates(self, record: Record, coordinates: Floats) -> Floats:
        """Place rows by their first dimensions. Their columns are the others, or are repeats."""
        given, shape, known = record.values.shape, self._shape, coordinates.shape[1]
        key = "coordinates" if self._entry.file is None else "coordinate_column"
        if known > len(shape):
            has = f"has only {count(len(shape), 'dimension')}" if shape else "is one number"
            raise InputError(f"the output {has}, so {key} has nothing to apply to. Remove it.")
        if shape[known:] not in ((), given[1:]):
            raise InputError(
                f"the output has the dimensions {', '.join(self._dims)}. Give {key} for each, or "
                f"else {prod(shape[known:]):,} values in each row, for those that remain."
            )
        has_value = ~np.isnan(record.values).reshape(len(coordinates), -1).all(axis=1)
        along = [
            _also_at_gaps(self._positions(np.where(has_value, x, np.nan), unit, axis), x)
            for axis, (x, unit) in enumerate(
                zip(coordinates.T, record.coordinate_units, strict=True)
            )
        ]
        rows, *others = np.indices(given).reshape(len(given), -1)
        return np.column_stack([*(x[rows] for x in along), *(others if shape[known:] else ())])

    def _positions(self, x: Floats, unit: str, axis: int) -> Floats:
        """Turn coordinates into positions along one dimension, with NaN outside its range."""
        size, name = self._shape[axis], self._dims[axis]
        unit = unit if unit == DATE_UNITS else self._entry.coordinate_units or unit
        if (grid := self._grid) is None:
            if unit == DATE_UNITS or np.nanmin(x) < 0 or np.nanmax(x) > size - 1:
                fix = "Give the output `coordinates`" if len(self._shape) == 1 else "Correct them"
                raise InputError(
                    f"the output has no coordinates along {name}, so its elements count from 0 to "
                    f"{size - 1:,}. But the measurements lie from {_shown(np.nanmin(x), unit)} to "
                    f"{_shown(np.nanmax(x), unit)}. {fix}."
                )
            self.notes.append(f"The output has no coordinates, so {name} counts elements from 0.")
            positions = x
        else:
            x = self._in_output_units(x, unit)
            slack = _SAME_POSITION * np.diff(grid)[[0, -1]] if size > 1 else np.zeros(2)
            is_outside = (x < grid[0] - slack[0]) | (x > grid[-1] + slack[1])
            if is_outside.any():
                self.notes.append(
                    f"{count(int(is_outside.sum()), 'row')} outside the output's range, "
                    f"{self.span}, cannot be used: {self._from_to(x[is_outside])}."
                )
            positions = np.where(is_outside, np.nan, np.interp(x, grid, np.arange(size)))
        nearest = np.round(positions)
        return np.where(np.abs(positions - nearest) <= _SAME_POSITION, nearest, positions)

    def _in_output_units(self, x: Floats, unit: str) -> Floats:
        target, start = self._layout.coordinate_units or "", self._entry.start
        if (unit == DATE_UNITS) != (target == DATE_UNITS):
            return self._between_dates_and_numbers(x, unit, target)
        if start is not None:
            raise InputError("start joins dates to numbers, and there is no such need. Remove it.")
        if unit and not target:
            self.notes.append(
                f"The coordinates are in {unit}, and so are the output's taken to be, since it has "
                "no `coordinate_units`."
            )
        if (factor := conversion_factor(unit, target) if unit and target else 1.0) is None:
            raise InputError(
                f"the coordinates are in {unit}, which cannot be converted to the output's "
                f"{target}. Convert them in the file. If they only spell that unit otherwise, add "
                f'coordinate_units = "{target}".'
            )
        if factor != 1:
            self.notes.append(f"The coordinates are converted from {unit} to {target}.")
        return factor * x

    def _between_dates_and_numbers(self, x: Floats, unit: str, target: str) -> Floats:
        has_dates, start = unit == DATE_UNITS, self._entry.start
        seconds = conversion_factor(target if has_dates else unit, "s")
        if start is None or seconds is None:
            ours, theirs = ("dates", "numbers") if has_dates else ("numbers", "dates")
            where = "as the output's coordinate_units" if has_dates else "as coordinate_units"
            raise InputError(
                f"the measurements' coordinates are {ours}, and the output's are {theirs}. Add "
                f"start = the date at which the numbers are 0, and give their unit {where}: one "
                "such as s, h or d."
            )
        return (x - seconds_of(start)) / seconds if has_dates else seconds_of(start) + x * seconds

    def _from_to(self, x: Floats) -> str:
        unit = self._layout.coordinate_units
        ends = " to ".join(dict.fromkeys(_shown(end, unit) for end in (x.min(), x.max())))
        return f"{ends} {unit}" if unit and unit != DATE_UNITS else ends

    @property
    def span(self) -> str:
        return "" if self._grid is None else self._from_to(self._grid)

    def coordinates_at(self, positions: Floats) -> Floats:
        along, grid = positions[:, self.axis], self._grid
        return along if grid is None else np.interp(along, np.arange(len(grid)), grid)

    def extent(self, positions: Floats, coordinates: Floats) -> str:
        """Say over which coordinates and cases the measurements lie."""
        text = ""
        if self.axis is not None:
            text += f", at {self._dims[self.axis - bool(self._cases)]} {self._from_to(coordinates)}"
        if self._cases:
            measured = [self._cases[int(k)] for k in np.unique(positions[:, 0])]
            text += f", in case {', '.join(measured)}"
        return text


def _are_two_temperatures(*units: str) -> bool:
    scales = {_TEMPERATURE.fullmatch(unicodedata.normalize("NFKC", unit)) for unit in units}
    return len({match[1].upper() for match in scales if match}) > 1


def _shown(coordinate: float, unit: str | None) -> str:
    return date_text(coordinate) if unit == DATE_UNITS else f"{coordinate:g}"
