"""Reading an output's measurements from the files that its entry of [observations] names."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd

from prefect_uq import limits
from prefect_uq.arrays import Bools, Floats
from prefect_uq.errors import InputError, choices, count, listing
from prefect_uq.files.cells import name_key
from prefect_uq.files.columns import NumberCell, is_missing_number, read_column
from prefect_uq.files.dates import DATE_UNITS, clock_seconds, date_interpretations
from prefect_uq.files.numbers import is_value
from prefect_uq.files.summary_rows import names_a_statistic
from prefect_uq.files.tables import read_table
from prefect_uq.files.units import conversion_factor, split_heading
from prefect_uq.observations.records import Record
from prefect_uq.study.model import Study
from prefect_uq.study.observations import Observation, as_list, by_case

Column = str | int

# The numbers that instruments and archives write in place of a missing value.
_USUAL_MARKERS = (
    *(-99, -99.9, -99.99, -999, -999.25, -999.9, -999.99, -9999, -9999.9, -99999, -999999),
    *(999, 999.9, 9999, 9999.9, 99999, 999999, -32767, -32768, 1e20, 1e30, -1e30),
)
# One of those is taken for a gap if it lies this many times the other values' range outside them.
_MIN_MARKER_DISTANCE = 3
# A word such as "mean" labels a row of statistics if at most this many rows have it. In more, it
# describes the measurements.
_MAX_ROWS_OF_ONE_STATISTIC = 1
# This many of the columns that the study does not name are examined for unnamed coordinates.
_MAX_UNUSED_COLUMNS = 4
# A date such as 01.02.2020, in which the day always comes first.
_DOTTED_DATE = re.compile(r"\d\d?\.\d\d?\.\d\d.*")
# A time that ends in its zone.
_ZONED_TIME = re.compile(r".*\d:\d\d(\.\d+)?(Z|[-+]\d\d:?\d\d)")


def read_records(study: Study, output: str) -> list[Record]:
    """Return what the files of one entry hold, or raise `InputError` with the file and line."""
    entry = study.observations[output]
    files, columns = by_case(entry.file), by_case(entry.column or output)
    records = []
    for case in columns if None in files else files:
        file, column = (given.get(case, given.get(None)) for given in (files, columns))
        records += _FileReader(study, output, str(file), as_list(column)).records(case)
    return records


class _FileReader:
    def __init__(self, study: Study, output: str, file: str, columns: list[Column]) -> None:
        self._entry: Observation = study.observations[output]
        self._file, self._columns, self._cases = file, columns, list(study.cases)
        entry = self._entry
        self._output_units = getattr(study.simulator.all_outputs.get(output), "units", None) or ""
        others = [*as_list(entry.coordinate_column), entry.case_column, entry.noise_column]
        self._table = table = read_table(
            study.folder / file,
            [column for column in (*columns, *others) if isinstance(column, str)],
            encoding=entry.encoding,
            usual_encoding=study.simulator.encoding,
            with_units=True,
        )
        self._notes = [note.replace("with --encoding", "as `encoding`") for note in table.notes]
        if len(table.rows) * len(columns) > limits.MEASUREMENTS:
            raise InputError(
                f"{table.path}: has {len(table.rows) * len(columns):,} measurements, and the "
                f"limit is {limits.MEASUREMENTS:,}. Average or thin them."
            )
        self._refuse_split_decimals([*columns, *others])
        self._along = as_list(entry.coordinate_column) or self._named_dimensions(study, output)
        self._is_relative = False
        named = [*columns, *others, *study.observations]
        self._places_in_use = {
            place
            for column in filter(None, named)
            for place in (self._places(column) if isinstance(column, str) else [column - 1])
        }
        self._drop_remarks()

    def records(self, case: str | None) -> list[Record]:
        """Return one record, or one for each case in the file's column of cases."""
        measured = [self._measured(column) for column in self._columns]
        units = self._entry.units or next((unit for _, unit in measured if unit), "")
        values = np.column_stack(
            [
                numbers if self._entry.units else self._converted(numbers, own, units, column)
                for (numbers, own), column in zip(measured, self._columns, strict=True)
            ]
        )
        is_gap = np.isnan(values)
        if not (has_value := np.array(~is_gap.all(axis=1))).any():
            raise InputError(f"{self._table.path}: has no number in {self._label(self._columns)}.")
        noise = self._noise(has_value, units or self._output_units)
        cases = self._case_of_each_row(has_value) if case is None else None
        # Without coordinates, a row's place tells its element, so the empty rows must stay.
        along = [self._coordinate_with_gaps(column, has_value) for column in self._along]
        if gaps := int(is_gap.sum()):
            lines = listing(self._lines(np.array(is_gap.any(axis=1))), 5)
            self._notes.append(f"There is no value in {count(gaps, 'cell')}: line {lines}.")
        records = []
        for name, rows in (cases or {case: np.ones(len(values), bool)}).items():
            one_or_all = 0 if len(self._columns) == 1 else slice(None)
            spread = None if noise is None else np.tile(noise[:, None], len(self._columns))
            record = Record(
                source=f"{self._label(self._columns)} of {self._file}",
                case=name,
                values=values[rows, one_or_all],
                units=units,
                noise=None if spread is None else spread[rows, one_or_all],
                coordinates=np.column_stack([x for x, _ in along])[rows] if along else None,
                coordinate_units=[unit for _, unit in along],
                notes=[f"{self._file}: {note}" for note in self._notes],
                is_relative=self._is_relative,
            )
            records.append(record if along else self._with_unused_column(record, rows, has_value))
        return records

    def _with_unused_column(self, record: Record, rows: Bools, has_value: Bools) -> Record:
        """Add the first column that the study does not name, if it rises as coordinates would."""
        header, notes = self._table.header, list(self._notes)
        unused = [k for k in range(len(header)) if k not in self._places_in_use]
        for place in unused[:_MAX_UNUSED_COLUMNS]:
            try:
                values, unit = self._coordinate(place + 1, has_value)
            except InputError:
                continue
            finally:
                self._notes = list(notes)
            if len(steps := np.diff(values[rows & has_value])) and (steps > 0).all():
                name = repr(split_heading(header[place])[0] or place + 1)
                return replace(record, unused=values[rows], unused_name=name, unused_unit=unit)
        return record

    def _places(self, name: str) -> list[int]:
        """Return the columns with this name: exactly, in any case, or followed by a unit."""
        header = self._table.header
        for form in (str, name_key):
            for cells in (header, [split_heading(cell)[0] for cell in header]):
                if found := [k for k, cell in enumerate(cells) if form(cell) == form(name)]:
                    return found
        return []

    def _place(self, column: Column) -> int:
        path, header = self._table.path, self._table.header
        if isinstance(column, int):
            if column > len(header):
                raise InputError(f"{path}: has no column {column}, but only {len(header)}.")
            return column - 1
        if not (places := self._places(column)):
            raise InputError(f"{path}: has no column {column!r}. {choices(column, header)}")
        if len(places) > 1:
            raise InputError(
                f"{path}: has {len(places)} columns named {column!r}. Give the whole heading of "
                f"one, or its number: {listing(place + 1 for place in places)}."
            )
        return places[0]

    def _label(self, columns: Sequence[Column]) -> str:
        return f"column{'s' * (len(columns) > 1)} {listing(map(repr, columns))}"

    def _texts(self, column: Column) -> list[str]:
        """Return a column's cells. Spreadsheets leave out the empty cells at the end of a row."""
        place = self._place(column)
        return [cells[place] if place < len(cells) else "" for _, cells in self._table.rows]

    def _lines(self, rows: Bools) -> list[int]:
        return [line for line, _ in compress(self._table.rows, rows)]

    def _error(self, row: int, column: Column, problem: str) -> InputError:
        table = self._table
        return InputError(f"{table.path}, line {table.rows[row][0]}, column {column!r}: {problem}")

    def _heading_unit(self, column: Column) -> str:
        """Return the unit in a column's heading, or in a row of units under it."""
        place, table = self._place(column), self._table
        below = table.units[place].strip("()[] ") if place < len(table.units) else ""
        unit = split_heading(table.header[place])[1] or below
        return "" if is_missing_number(unit) else unit

    def _refuse_split_decimals(self, columns: list[Column | None]) -> None:
        """Refuse what could as well be one column of numbers with decimal commas."""
        table = self._table
        is_whole = all(cell.lstrip("+-").isdecimal() for _, cells in table.rows for cell in cells)
        is_pairs = table.separator == "," and table.header == ["", ""] and is_whole
        if is_pairs and len(set(filter(None, columns))) == 1:
            raise InputError(
                f"{table.path}: its commas could mark decimals or separate two columns. Add a "
                "header line, or use decimal points."
            )

    def _named_dimensions(self, study: Study, output: str) -> list[Column]:
        """Return the columns that are named after the output's dimensions, if all are there."""
        dimensions = getattr(study.simulator.outputs.get(output), "dimension", [])
        if not dimensions or not all(map(self._places, dimensions)):
            return []
        self._notes.append(
            f"Each row's place is taken from {self._label(dimensions)}, since the output has that "
            "dimension. coordinate_column names another."
        )
        return list(dimensions)

    def _drop_remarks(self) -> None:
        """Leave out rows that are labelled as a mean or a total, and lines of prose."""
        table, cases = self._table, set(map(name_key, self._cases))
        cells = pd.Series([cell for _, row in table.rows for cell in set(row)], dtype=object)
        labels = {
            str(cell)
            for cell, rows in cells.value_counts().items()
            if rows <= _MAX_ROWS_OF_ONE_STATISTIC and name_key(str(cell)) not in cases
        }
        kept = []
        for line, row in table.rows:
            first = next((cell for cell in row if cell), "")
            has_digit = any(map(str.isdigit, first))
            if first in labels and not has_digit and names_a_statistic(first):
                self._notes.append(f"Line {line} is labelled {first[:40]!r}, and is left out.")
            elif (
                len(row) > 1 or len(table.header) == 1 or is_value(first) or not first[0].isalpha()
            ):
                kept.append((line, row))
            else:
                self._notes.append(f"Line {line} is only text, and is left out.")
        if not kept:
            raise InputError(f"{table.path}: has a header but no rows.")
        self._table = replace(table, rows=kept)

    def _numbers(self, column: Column, texts: list[str], fix: str) -> tuple[Floats, str]:
        """Return the numbers in some cells, with NaN for an empty one, and their unit."""
        table, known = self._table, dict[str, NumberCell | None]()
        for row, text in enumerate(texts):
            if text in known:
                continue
            cell = known[text] = None if is_missing_number(text) else NumberCell.read(text, table)
            if cell is None and not is_missing_number(text):
                raise self._error(row, column, f"{text[:40]!r} is not a number. {fix}")
            if cell is not None and (cell.problem or math.isinf(cell.value)):
                problem = cell.problem or f"{text!r} is not a finite number"
                raise self._error(row, column, f"{problem}. {fix}")
        unit = self._heading_unit(column)
        cells = [known[text] for text in texts]
        if not any(cell.unit for cell in cells if cell):
            return np.array([cell.value if cell else math.nan for cell in cells]), unit
        for cell in filter(None, cells):
            cell.unit = cell.unit or unit
        try:
            lines = [line for line, _ in table.rows]
            found = read_column(str(column), pd.Series(cells, lines, object), unit)
        except InputError as error:
            raise InputError(f"{table.path}, line {str(error).removeprefix('row ')}") from None
        self._notes += found.notes
        return found.values.to_numpy(float), found.unit

    def _measured(self, column: Column) -> tuple[Floats, str]:
        """Return a column of measurements, with NaN where a marker stands for a missing one."""
        markers = self._entry.missing or []
        words = {name_key(marker) for marker in markers if isinstance(marker, str)}
        texts = ["" if name_key(text) in words else text for text in self._texts(column)]
        fix = "Correct that cell, or if it marks a gap, list it under `missing`."
        values, unit = self._numbers(column, texts, fix)
        is_marker = np.isin(values, [marker for marker in markers if not isinstance(marker, str)])
        if self._entry.missing is None and (is_marker := _usual_markers(values)).any():
            found = listing(f"{value:g}" for value in np.unique(values[is_marker]))
            self._notes.append(
                f"{found} is taken to mark a gap, in {count(int(is_marker.sum()), 'row')}. If it "
                "was measured, set missing = []."
            )
        return np.where(is_marker, np.nan, values), unit

    def _converted(self, values: Floats, unit: str, target: str, column: Column) -> Floats:
        if (factor := conversion_factor(unit or target, target or unit)) is None:
            raise InputError(
                f"{self._table.path}: column {column!r} is in {unit}, which cannot be converted "
                f"to the measurements' {target}. Give them the same unit."
            )
        return values * factor

    def _noise(self, has_value: Bools, units: str) -> Floats | None:
        if (column := self._entry.noise_column) is None:
            return None
        texts = _only(self._texts(column), has_value)
        noise, unit = self._numbers(column, texts, "Correct that cell.")
        if unit == "%" != units:
            if len(self._columns) > 1:
                raise InputError(f"{self._table.path}: a noise in % needs one column of values.")
            measured = self._measured(self._columns[0])[0]
            noise, self._is_relative = noise / 100 * np.abs(measured), True
            self._notes.append(f"Column {column!r} is taken as percentages of the measured values.")
        else:
            noise = self._converted(noise, unit, units, column)
        may_be_zero = bool(self._entry.min_noise)
        for row in np.flatnonzero(has_value & ~(noise >= 0 if may_be_zero else noise > 0))[:1]:
            fix = " For a zero, set min_noise." * bool(noise[row] == 0)
            problem = f"a measurement's noise must be above 0, but is {texts[row]!r}."
            raise self._error(row, column, f"{problem} Correct that cell.{fix}")
        return noise

    def _case_of_each_row(self, has_value: Bools) -> dict[str | None, Bools] | None:
        """Return the rows of each case, if a column names the cases."""
        if (column := self._entry.case_column) is None:
            if not (self._cases and self._places("case")):
                return None
            column = "case"
        texts, by_key = self._texts(column), {name_key(case): case for case in self._cases}
        cases = [text if text in self._cases else by_key.get(name_key(text)) for text in texts]
        for row in np.flatnonzero(has_value & pd.isna(cases))[:1]:
            hint = choices(texts[row], self._cases, "cases")
            raise self._error(row, column, f"{texts[row][:40]!r} is not a case. {hint}")
        return {case: np.array(cases) == case for case in self._cases if case in cases}

    def _coordinate_with_gaps(self, column: Column, has_value: Bools) -> tuple[Floats, str]:
        """Also place each empty row whose coordinate is written as a measured row's is."""
        (values, unit), texts = self._coordinate(column, has_value), self._texts(column)
        known = dict(compress(zip(texts, values, strict=True), has_value))
        return np.array([known.get(text, math.nan) for text in texts]), unit

    def _coordinate(self, column: Column, has_value: Bools) -> tuple[Floats, str]:
        """Return a column of numbers, times or dates, and its unit. Empty rows get NaN."""
        texts = _only(self._texts(column), has_value)
        for row in np.flatnonzero(has_value & np.array(list(map(is_missing_number, texts))))[:1]:
            raise self._error(row, column, "is empty beside a measurement. Fill it in.")
        first = next(compress(texts, has_value))
        is_compact_date = bool(re.fullmatch(r"(19|20)\d{6}", first)) and _all_dates(texts)
        if NumberCell.read(first, self._table) and not is_compact_date:
            return self._numbers(column, texts, "Correct that cell.")
        values = np.full(len(texts), np.nan)
        try:
            values[has_value] = [clock_seconds(text) for text in compress(texts, has_value)]
        except ValueError:
            values[has_value] = self._dates(column, texts, has_value)
            return values, DATE_UNITS
        parts = "hours, minutes and seconds" if first.count(":") > 1 else "hours and minutes"
        self._notes.append(f"Times such as {first} are taken as {parts} since the start.")
        return values, "s"

    def _dates(self, column: Column, texts: list[str], has_value: Bools) -> Floats:
        filled = list(compress(texts, has_value))
        if not (options := date_interpretations(filled)):
            is_date = partial(_goes_with, filled[0])
            row = next((k for k, text in enumerate(texts) if text and not is_date(text)), None)
            if row is None:
                raise InputError(
                    f"{self._table.path}, column {column!r}: some dates have the day first, and "
                    "some the month. Write them all as 2020-06-01."
                )
            raise self._error(
                row,
                column,
                f"{texts[row][:40]!r} cannot be read as a number, a time or a date like the "
                "others. Write a date as 2020-06-01 or 2020-06-01 14:30.",
            )
        if _ZONED_TIME.fullmatch(filled[0]):
            self._notes.append("Its times have a zone, and are converted to UTC.")
        if len(options) == 1:
            return options[0]
        if (day_first := self._entry.day_first) is None:
            if not _DOTTED_DATE.fullmatch(filled[0]):
                raise InputError(
                    f"{self._table.path}, column {column!r}: nothing shows whether the day or the "
                    f"month comes first in dates such as {filled[-1]!r}. Set day_first = true or "
                    "false."
                )
            day_first = True
            self._notes.append(f"In dates such as {filled[-1]}, the day is taken to come first.")
        # The reading with the month first is the first.
        return options[int(day_first)]


def _only(texts: list[str], rows: Bools) -> list[str]:
    return [text if is_wanted else "" for text, is_wanted in zip(texts, rows, strict=True)]


def _all_dates(texts: list[str]) -> bool:
    return bool(date_interpretations(list(filter(None, texts))))


def _goes_with(first: str, text: str) -> bool:
    return bool(date_interpretations([first, text]))


def _usual_markers(values: Floats) -> Bools:
    """Tell which values are a usual marker of a gap, and lie far from all the others."""
    is_usual = np.isin(values, _USUAL_MARKERS)
    if not len(others := values[~is_usual & ~np.isnan(values)]):
        return np.zeros(len(values), bool)
    low, high = others.min(), others.max()
    margin = _MIN_MARKER_DISTANCE * (high - low if len(others) > 2 else np.abs(others).max())
    is_far = (values < low - margin) | (values > high + margin)
    # A quantity that is otherwise never negative may well range over more than the marker's size.
    is_impossible: Bools = (values < 0) & (low >= 0)
    return is_usual & (is_far | is_impossible)
