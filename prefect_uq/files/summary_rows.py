"""Finding the rows of a table that hold statistics of its other rows, and so are no runs.

Such rows may stand anywhere, with a label in any language or with none. They are therefore known
by their values: a few suspect rows are set aside, and each is compared with the mean, sum,
standard deviation and so on of the rest. A real run can equal a statistic too, as the centre of a
grid does, so a match counts only if it is unlikely by chance or the label confirms it.
"""

import re
import warnings
from collections import Counter
from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from itertools import combinations, product

import numpy as np
import pandas as pd

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.errors import InputError, listing
from prefect_uq.files.cells import is_blank, name_key
from prefect_uq.files.columns import NumberCell

# Labels that hardly ever name a run.
_TOTAL_LABEL = re.compile(
    r"(grand |sub-? ?)?totals?|totale|totaal|sum|summe|somme|suma|somma|soma|summa|gesamt|razem"
    r"|итого|всего|сумма|合計|合计|总计|합계|count|std|stdev|stddev|std\.? dev\.?|variance"
    r"|standard deviation"
)
# Words that name a statistic, but may also name a run, such as the load case "max".
_STATISTIC_WORD = re.compile(
    rf"\b({_TOTAL_LABEL.pattern}|mean|average|avg|median|min|max|minimum|maximum|sd|mittelwert"
    r"|durchschnitt|moyenne|m[eé]dia|promedio|gemiddelde|średnia|medel|среднее|平均值?|평균)\b"
)
# In any smooth sweep, some run lies at each of these statistics.
_QUARTILES = {"lower quartile": 0.25, "median": 0.5, "upper quartile": 0.75}
# These are tried only for rows with an unusual label.
_PERCENTILES = {f"{level:.0%} point": level for level in (0.01, 0.05, 0.1, 0.9, 0.95, 0.99)}
# At most this many rows are set aside at once.
_MAX_SUSPECTS = 16
# An unlabelled block of statistics in the middle of a table is looked for up to this many rows.
_MAX_INNER_BLOCK = 8
# Statistics are not computed from fewer rows than this.
_MIN_RUNS = 3
# Matches are accepted if real runs would give them with less than this probability.
_MAX_CHANCE = 3e-4
# Outputs follow from inputs, so a run that matches in its inputs has this chance to in an output.
_MIN_OUTPUT_CHANCE = 0.3
# The chance that a real run lies far outside the others in one column, and matches there.
_FAR_OUTSIDE_CHANCE = 1e-3
# Tukey's fence for far outliers, in interquartile ranges beyond the quartiles.
_FAR_OUTLIER = 3
# However few digits a cell shows, it must match to within this many standard deviations.
_MAX_TOLERANCE = 0.1
# A row labelled as a mean may be off by this many standard deviations, if runs were edited later.
_STALE_TOLERANCE = 0.25
# A column with at most this many values, each used thrice on average, belongs to a designed grid.
_MAX_LEVELS = 16
# A column's rounding is judged from this many of its cells.
_CELLS_FOR_ROUNDING = 50


def find_runs(
    cells: pd.DataFrame,
    inputs: Collection[str],
    outputs: Collection[str],
    keep: Collection[Hashable] = (),
    option: str = "--keep-rows",
) -> tuple[Bools, list[str]]:
    """Tell which rows of a table of `cells_of` are no statistics, and return notes on the others.

    Values are compared in the columns named by `inputs` and `outputs`, while any column and the
    index may hold a label. Rows whose index is in `keep` are runs, whatever they look like, and
    `option` is how the user gives `keep`.
    """
    if unknown := [row for row in keep if row not in cells.index]:
        raise InputError(f"has no row {listing(unknown)} to keep. Rows go by their line number.")
    if len(cells) <= _MIN_RUNS:
        return np.ones(len(cells), bool), []
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        search = _Search(cells, inputs, outputs)
        found = search.summary_rows()
        outlying = search.outlying_rows(found)
    dropped = {row: what for row, what in found.items() if cells.index[row] not in keep}
    notes = []
    if dropped:
        rows = sorted(dropped)
        notes.append(
            "Statistics and remarks are no runs, and are left out: "
            f"row {listing((f'{cells.index[row]} ({dropped[row]})' for row in rows), 20)}. "
            f"If they are runs, use {option} {' '.join(str(cells.index[row]) for row in rows)}."
        )
    if kept := sorted(set(search.named) - set(found)):
        rows_named = listing(f"{cells.index[row]} ({search.named[row]!r})" for row in kept)
        notes.append(
            f"Row {rows_named} is labelled like a statistic, but its values are none, so it is "
            "taken as a run. If it is no run, remove it from the table."
        )
    if outlying := [cells.index[row] for row in outlying if cells.index[row] not in keep]:
        notes.append(
            f"Row {listing(outlying)} lies far from the others in every column, but matches no "
            "statistic, so it is taken as a run. If it is no run, remove it from the table."
        )
    return ~np.isin(np.arange(len(cells)), list(dropped)), notes


def names_a_statistic(label: str) -> bool:
    """Tell whether a label has a word such as "mean" or "total", in any of several languages."""
    return bool(_STATISTIC_WORD.search(name_key(label)))


@dataclass
class _Statistics:
    """The statistics of each column of some `runs` (n, d), which are rounded to `rounding` (d,)."""

    runs: Floats
    rounding: Floats

    def __post_init__(self) -> None:
        x = self.runs
        n, mean = np.isfinite(x).sum(axis=0), np.nanmean(x, axis=0)
        self.std, narrow = np.nanstd(x, axis=0, ddof=1), np.nanstd(x, axis=0)
        levels = _QUARTILES | _PERCENTILES
        self.low, *quantiles, self.high = np.nanquantile(x, [0, *levels.values(), 1], axis=0)
        # The table may have been rounded after its statistics were computed.
        of_mean = 2 * self.rounding / np.sqrt(n)
        statistics = [
            ("mean", mean, of_mean),
            ("sum", n * mean, n * of_mean),
            ("count", n, 0 * n),
            ("standard deviation", self.std, of_mean),
            ("standard deviation", narrow, of_mean),
            ("variance", self.std**2, 2 * self.std * of_mean),
            ("variance", narrow**2, 2 * self.std * of_mean),
            ("standard error", self.std / np.sqrt(n), of_mean),
            ("minimum", self.low, self.rounding),
            ("maximum", self.high, self.rounding),
            ("range", self.high - self.low, 2 * self.rounding),
            *((name, value, self.rounding) for name, value in zip(levels, quantiles, strict=True)),
        ]
        self.names = [name for name, _, _ in statistics]
        self.values = np.array([values for _, values, _ in statistics])
        self.errors = np.array([errors for _, _, errors in statistics])

    def comparable(self, row: Floats) -> Bools:
        """Tell in which columns the row has a number and the runs vary."""
        return np.isfinite(row) & (self.high > self.low)

    def distances(self, row: Floats) -> Floats:
        """Return the row's largest distance from each statistic, in standard deviations."""
        gaps = (np.abs(self.values - row) / self.std)[:, self.comparable(row)]
        return gaps.max(axis=1) if gaps.size else np.full(len(gaps), np.inf)

    def beyond_range(self, row: Floats) -> Floats:
        """Return how far each cell of the row lies outside the runs' range."""
        return np.abs(row - np.clip(row, self.low, self.high))

    def tolerances(self, row: Floats) -> Floats:
        """Return by how much each cell may differ from each statistic through rounding."""
        shown = np.array([_half_last_digit(value) for value in row])
        most = _MAX_TOLERANCE * np.maximum(self.std, self.beyond_range(row))
        return np.minimum(shown + self.errors, most) + 1e-12 * np.abs(row)

    def matches(self, row: Floats) -> Bools:
        """Tell for each statistic and each comparable column whether the row's cell equals it."""
        return (np.abs(self.values - row) <= self.tolerances(row))[:, self.comparable(row)]

    def chance(self, row: Floats, statistic: int, is_output: Bools) -> float:
        """Estimate the probability that a real run would match a statistic as this row does."""
        columns, tolerance = self.comparable(row), self.tolerances(row)[statistic]
        is_near = np.abs(self.runs - row) <= tolerance
        if (self.runs == row)[:, columns].all(axis=1).any():
            # The row may be a repeat of that run.
            return 1.0
        span = self.high - self.low
        chances = np.maximum(is_near.mean(axis=0), 2 * tolerance / span)
        chances[is_output] = chances[is_output].clip(_MIN_OUTPUT_CHANCE)
        # Designs put runs on their levels and at their centre on purpose.
        is_centre = np.abs(row - (self.low + self.high) / 2) <= tolerance
        chances[is_centre | (self.has_levels & is_near.any(axis=0))] = 1
        chances[self.beyond_range(row) > span / 2] = _FAR_OUTSIDE_CHANCE
        if (chances[columns & ~is_output] >= 1).all():
            return 1.0
        return float(chances[columns].clip(max=1).prod())

    @cached_property
    def has_levels(self) -> Bools:
        counts = np.array([len(np.unique(column)) for column in self.runs.T])
        return counts <= min(_MAX_LEVELS, len(self.runs) / 3)


class _Search:
    """The search in one table. Rows go by their position in it.

    `named` has the rows whose label names a statistic, with that label. `unusual` marks these, and
    the rows whose label merely differs in form from those of the others.
    """

    def __init__(self, cells: pd.DataFrame, inputs: Collection[str], outputs: Collection[str]):
        self.named: dict[int, str] = {}
        self.unusual = np.zeros(len(cells), bool)
        columns, is_output = [], []
        for name, column in [(None, cells.index.to_series()), *cells.items()]:
            numbers = _numbers(column)
            counts_rows = name not in outputs and _counts_rows(numbers)
            if column.dtype.kind == "O" or counts_rows:
                self._read_labels(column)
            if name in inputs and column.dtype.kind == "O" and not counts_rows:
                self._read_words_among_numbers(column, numbers)
            if (name in inputs or name in outputs) and not counts_rows:
                columns.append(numbers)
                is_output.append(name in outputs)
        usable = [
            k for k, column in enumerate(columns) if 2 * np.isfinite(column).sum() > len(cells)
        ]
        self.x = np.reshape([columns[k] for k in usable], (len(usable), len(cells))).T
        self.is_output = np.array(is_output, bool)[usable]
        self.rounding = np.array([_rounding(column) for column in self.x.T])

    def summary_rows(self) -> dict[int, str]:
        """Return the rows of statistics, each with the name of its statistic or its label."""
        found: dict[int, str] = {}
        if self.x.size:
            found = max(self._attempts(), key=len, default={})
            found = self._labelled(found) | found
            for row in np.flatnonzero(self.unusual & np.isnan(self.x).all(axis=1)).tolist():
                found[row] = "a remark with no numbers"
        repeats = Counter(self.named.values())
        for row, label in self.named.items():
            if _TOTAL_LABEL.fullmatch(name_key(label)) and repeats[label] == 1:
                found.setdefault(row, label)
        return found

    def outlying_rows(self, found: Collection[int]) -> list[int]:
        """Return the rows, other than those `found`, that are far outside the rest throughout."""
        if self.x.shape[1] < 2 or not (far := self._far_rows() - set(found)):
            return []
        rest = self._of_rest({*far, *found})
        return [
            r for r in sorted(far) if (rest.beyond_range(self.x[r]) > rest.high - rest.low).all()
        ]

    def _read_labels(self, column: pd.Series) -> None:
        """Add to `named` and `unusual` what one column's texts show."""
        texts = [cell if isinstance(cell, str) else "" if _is_nan(cell) else "0" for cell in column]
        repeats, rare = Counter(texts), len(texts) / 3
        forms = {text: re.sub(r"-?\d[\d.,]*", "0", text) for text in repeats}
        commonest = Counter(forms[text] for text in texts).most_common(1)[0][0]
        unusual = {t for t in repeats if forms[t] != commonest and (repeats[t] == 1 or not t)}
        if sum(repeats[text] for text in unusual) <= min(_MAX_SUSPECTS, len(texts) / 2):
            self.unusual |= [text in unusual for text in texts]
        named = {t for t in repeats if repeats[t] < rare and names_a_statistic(t)}
        if sum(repeats[text] for text in named) <= len(texts) / 2:
            self.named |= {row: str(text) for row, text in enumerate(texts) if text in named}
            self.unusual[list(self.named)] = True

    def _read_words_among_numbers(self, column: pd.Series, numbers: Floats) -> None:
        """Take a word in place of an input's number for a statistic's name, in any language."""
        if 2 * np.isfinite(numbers).sum() > len(numbers):
            repeats = Counter(cell for cell in column if type(cell) is str)
            for row, cell in enumerate(column):
                if type(cell) is str and repeats[cell] == 1 and cell[0].isalpha():
                    self.named |= {} if is_blank(cell) else {row: cell}

    def _of_rest(self, suspects: Collection[int]) -> _Statistics:
        return _Statistics(np.delete(self.x, list(suspects), axis=0), self.rounding)

    def _attempts(self) -> Iterator[dict[int, str]]:
        """Yield the rows that are confirmed under each guess at which rows are no runs."""
        n, unusual = len(self.x), set(np.flatnonzero(self.unusual).tolist())
        for size in range(1, min(_MAX_SUSPECTS, n - _MIN_RUNS) + 1):
            for block in (range(n - 1, n - 1 - size, -1), range(size)):
                yield self._confirmed(list(block), self._of_rest(block), at_edge=True)
        far = self._far_rows()
        nearest = self._nearest_rows(far)
        for block in _blocks_around(far | nearest, n):
            yield self._confirmed(list(block), self._of_rest(block), at_edge=False)
        for suspects in (unusual, far, *(far | {row} for row in nearest)):
            if 0 < len(suspects) <= n - _MIN_RUNS:
                yield self._confirmed(sorted(suspects), self._of_rest(suspects), at_edge=False)
        for suspects in (unusual, far | nearest):
            # Real runs among the suspects distort the statistics, so they go back one at a time.
            while 0 < len(suspects) <= min(n - _MIN_RUNS, 2 * _MAX_SUSPECTS):
                statistics = self._of_rest(suspects)
                yield self._confirmed(sorted(suspects), statistics, at_edge=False)
                distance = {row: statistics.distances(self.x[row]).min() for row in suspects}
                suspects.remove(max(suspects - far or suspects, key=distance.__getitem__))

    def _far_rows(self) -> set[int]:
        """Return the rows that lie very far from most others, as a sum or a count does."""
        low, high = np.nanquantile(self.x, [0.25, 0.75], axis=0)
        beyond = np.abs(self.x - np.clip(self.x, low, high)) / (high - low)
        scores = np.nan_to_num(beyond, posinf=0).max(axis=1)
        furthest = np.argsort(-scores)[: min(_MAX_SUSPECTS, len(scores) - _MIN_RUNS) // 2]
        return {int(row) for row in furthest if scores[row] > _FAR_OUTLIER}

    def _nearest_rows(self, far: set[int]) -> set[int]:
        """Return the row nearest to each statistic, if it is within a standard deviation of it."""
        statistics, nearest = self._of_rest(far), set()
        for values in statistics.values[: -len(_PERCENTILES)]:
            gaps = np.nan_to_num(np.abs(self.x - values) / statistics.std, posinf=0).max(axis=1)
            gaps[np.isfinite(self.x).sum(axis=1) < 2] = np.inf
            if gaps.min() < 1:
                nearest.add(int(gaps.argmin()))
        return nearest - far

    def _confirmed(self, rows: list[int], rest: _Statistics, at_edge: bool) -> dict[int, str]:
        """Return those of the rows that each equal a different statistic of the rest.

        No row is returned if real runs might match as well. Rows `at_edge` are the table's first or
        last, so unlike others they have not been picked from the whole table for matching.
        """
        found, chance = dict[int, str](), 1.0
        for row in rows:
            matches = rest.matches(self.x[row])
            if matches.shape[1] < 2:
                continue
            for statistic in np.flatnonzero(matches.all(axis=1)).tolist():
                name = rest.names[statistic]
                if name in found.values() or (name in _PERCENTILES and not self.unusual[row]):
                    continue
                found[row] = name
                is_picked = not (at_edge or self.unusual[row])
                if self.unusual[row] and name == "mean":
                    # Even the centre of a symmetric design is a mean if its label stands out.
                    chance = 0
                elif not (is_picked and name in _QUARTILES):
                    own = rest.chance(self.x[row], statistic, self.is_output)
                    chance *= min(1, own * (len(self.x) if is_picked else len(rows)))
                break
        if chance > _MAX_CHANCE:
            return {}
        # A block of statistics may include some that are not known here, such as a skewness.
        innermost = max(map(rows.index, found))
        for place, row in enumerate(rows):
            is_outside = 2 * (rest.beyond_range(self.x[row]) > 0).sum() > self.x.shape[1]
            if is_outside and (self.unusual[row] or (at_edge and place < innermost)):
                found.setdefault(row, "beside statistics, and far from the runs")
        return found

    def _labelled(self, confirmed: dict[int, str]) -> dict[int, str]:
        """Return the `named` rows whose values bear their label out.

        Such a row may mix statistics, be a little out of date, or cover only the rows above it.
        """
        aside = {*self.named, *confirmed}
        if not self.named or len(self.x) - len(aside) < _MIN_RUNS:
            return {}
        found, of_all = {}, self._of_rest(aside)
        for row, label in self.named.items():
            values, above = self.x[row], self._rows_above(row, aside)
            is_stale_mean = of_all.distances(values)[of_all.names.index("mean")] < _STALE_TOLERANCE
            groups = [of_all]
            if len(above) > 1:
                groups.append(_Statistics(self.x[above], self.rounding))
            if is_stale_mean or any(self._is_made_of(values, group) for group in groups):
                found[row] = label
        return found

    def _is_made_of(self, row: Floats, statistics: _Statistics) -> bool:
        """Tell whether a row is one statistic throughout, or a mix of means, sums and counts."""
        matches = statistics.matches(row)
        totals = np.isin(statistics.names, ["mean", "sum", "count"])
        return bool(matches.all(axis=1).any() or matches[totals].any(axis=0).all())

    def _rows_above(self, row: int, aside: Collection[int]) -> Ints:
        """Return the unbroken stretch of runs that ends nearest above a row."""
        end = row
        while end - 1 in aside:
            end -= 1
        return np.arange(max((other for other in aside if other < end), default=-1) + 1, end)


def _blocks_around(suspects: set[int], rows: int) -> list[range]:
    """Return the stretches of rows that reach from one suspect to another, or one row further."""
    ends = {
        (max(first - before, 0), min(last + after + 1, rows))
        for first, last in combinations(sorted(suspects), 2)
        for before, after in product((0, 1), repeat=2)
    }
    longest = min(_MAX_INNER_BLOCK, rows - _MIN_RUNS)
    return [range(start, stop) for start, stop in sorted(ends) if stop - start <= longest]


def _is_nan(cell: object) -> bool:
    return cell is None or (isinstance(cell, float) and np.isnan(cell))


def _numbers(column: pd.Series) -> Floats:
    """Return a column's finite numbers, with NaN for other cells and for those in a rarer unit."""
    if column.dtype.kind in "iuf":
        values = column.to_numpy(float)
    else:
        units = Counter(cell.unit for cell in column if isinstance(cell, NumberCell))
        usual = max(units, key=units.__getitem__, default="")
        values = np.array(
            [c.value if isinstance(c, NumberCell) and c.unit == usual else np.nan for c in column]
        )
    return np.where(np.isfinite(values), values, np.nan)


def _counts_rows(numbers: Floats) -> bool:
    """Tell whether most of a column's numbers are consecutive integers, each used once."""
    steps = np.diff(np.sort(numbers[numbers % 1 == 0]))
    return bool((steps == 1).sum() > 0.75 * np.isfinite(numbers).sum())


def _half_last_digit(value: float) -> float:
    """Return the most by which rounding to the digits that a number shows may have changed it."""
    exponent = Decimal(repr(float(value))).normalize().as_tuple().exponent
    return 0.5 * 10.0 ** min(exponent, 0) if isinstance(exponent, int) else np.nan


def _rounding(column: Floats) -> float:
    """Return a column's typical rounding error. Whole numbers are taken to be exact."""
    values = np.sort(column[np.isfinite(column)])
    some = values[:: -(-len(values) // _CELLS_FOR_ROUNDING)]
    typical = float(np.median([_half_last_digit(value) for value in some]))
    return typical if typical < 0.5 else 0.0
