"""The revised study's outputs for earlier runs: from the store, or read again from run folders."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from prefect_uq.arrays import Floats, Ints
from prefect_uq.simulators import run_record
from prefect_uq.simulators.base import run_folder
from prefect_uq.simulators.kept_folders import has_inputs, inputs_by_run
from prefect_uq.simulators.readers import read_outputs
from prefect_uq.store.outcome import Outcome, RunFailed
from prefect_uq.store.runs import DONE, FAILED, PENDING, PLANNED, RunTable
from prefect_uq.store.store import Store
from prefect_uq.study.model import Study, in_case, inputs_of
from prefect_uq.study.outputs import Output

# These keys describe an output, and do not change the numbers that are read for it.
_LABELS = {"units", "dimension", "shape", "coordinates", "coordinate_units"}


def reader_keys(specs: Mapping[str, Mapping[str, Any]], name: str) -> dict[str, Any]:
    """Return the keys that decide which numbers a run gives for an output."""
    given = Output(**specs.get(name, {})).model_dump(exclude_defaults=True)
    keeps_grid = "coordinate_column" in given
    return {
        k: v for k, v in given.items() if k not in _LABELS or (keeps_grid and k == "coordinates")
    }


def _inputs_of_runs(store: Store, table: RunTable, rows: Ints) -> list[dict[str, Any]]:
    if not len(rows):
        return []
    inputs = inputs_of(in_case(Study(**store.meta.study), store.cases[0].name))
    return inputs_by_run(inputs, table.x[rows], table.seeds(len(inputs.seeds))[rows])


class Rereader:
    """Works out each finished run's values of the outputs that `study` has now.

    An output that a run cannot give is left out of its values. The public attributes count what
    was done, for the revision to report.
    """

    def __init__(self, study: Study, names: Sequence[str], runs: Path) -> None:
        self._settings, self._runs = study.simulator, runs
        self._outputs = {name: study.simulator.outputs.get(name, Output()) for name in names}
        self._specs = {name: spec.model_dump() for name, spec in self._outputs.items()}
        # How many runs had no result, and now have one.
        self.recovered = 0
        # How many runs had a result, which the study now names as a marker of failure.
        self.newly_failed = 0
        # By output, how many runs' folders give another value than the store had.
        self.read_anew = Counter[str]()
        # By output, how many stored curves were interpolated onto new coordinates.
        self.interpolated = Counter[str]()
        # By output, the first error met while reading it from a run's folder.
        self.read_errors: dict[str, str] = {}

    def outcomes(self, history: Sequence[Store], source: str) -> list[Outcome]:
        """Return an outcome for each finished run in the table that `source` names.

        `history` has one case's view of the revisions of one design, newest first.
        """
        table = next(table for table in history[0].tables if table.source == source)
        rows = np.flatnonzero(table.status != PLANNED)
        runs, notes = table.run_numbers(rows).ravel(), ("message", "duration", "version")
        stored = {name: self._stored(history, table, rows, name) for name in self._outputs}
        inputs = _inputs_of_runs(history[0], table, rows)
        found = []
        for k, (message, duration, version) in enumerate(
            zip(*(table.notes(n, rows) for n in notes), strict=True)
        ):
            status, attempt = table.status[rows[k]], int(table.attempts[rows[k]])
            # A pending run may have finished after its campaign was killed.
            outcome = Outcome(
                int(runs[k]), attempt + (status == PENDING), None, message, duration, version
            )
            values = self._from_folder(outcome, inputs[k])
            if status == DONE:
                known = {name: v for name, column in stored.items() if (v := column[k]) is not None}
                self.read_anew.update(
                    n for n, v in values.items() if not np.array_equal(v, known.get(n, np.nan))
                )
                outcome = replace(outcome, values=known | values)
            elif len(values) == len(self._outputs):
                outcome = replace(outcome, values=values, message="")
            elif status == FAILED:
                found.append(outcome)
                continue
            else:
                continue
            found.append(checked := outcome.unless_marked(self._settings.failure_value))
            self.recovered += status != DONE and checked.values is not None
            self.newly_failed += status == DONE and checked.values is None
        return found

    def _from_folder(self, run: Outcome, inputs: Mapping[str, Any]) -> dict[str, Floats]:
        """Read the outputs from a run's folder, if that is kept and its command succeeded."""
        folder = run_folder(self._runs, run.sample, run.attempt)
        record = run_record.read(folder) if self._settings.commands else run_record.RunRecord()
        if record.exit != 0 or not record.ran_to_its_end or record.timeout:
            return {}
        if not has_inputs(folder, inputs):
            reason = f"in {folder.name}, inputs.json is missing, or is that of another run"
            self.read_errors = dict.fromkeys(self._outputs, reason) | self.read_errors
            return {}
        values: dict[str, Floats] = {}
        for specs in self._readable_together():
            try:
                values |= read_outputs(folder, self._settings, specs)
            except RunFailed as error:
                self.read_errors = (
                    dict.fromkeys(specs, f"in {folder.name}, {error}") | self.read_errors
                )
        return values

    def _readable_together(self) -> Iterator[dict[str, Output]]:
        """Yield each output alone, so that an unreadable one loses no other.

        A Dakota results file can only be read whole.
        """
        if self._settings.protocol == "dakota":
            yield self._outputs
        else:
            yield from ({name: spec} for name, spec in self._outputs.items())

    def _stored(
        self, history: Sequence[Store], table: RunTable, rows: Ints, name: str
    ) -> list[Floats | None]:
        """Return each run's stored value of an output, from the newest revision that has it."""
        found: list[Floats | None] = [None] * len(rows)
        # A result that the user supplied, by `tell` or by import, has no simulator version. It was
        # never read from a file, so it stays valid when the rule for reading the output changes.
        was_read = [bool(version) for version in table.notes("version", rows)]
        for store in (store for store in history if name in store.outputs.keys() & store.shapes):
            old, specs = store.table_of(table.first), store.meta.output_specs
            then, now = reader_keys(specs, name), reader_keys(self._specs, name)
            # New coordinates are dealt with by interpolation. Adding a `fill` changes no stored
            # value either, since without one a run that ended early had failed.
            ignored = dict.fromkeys(["coordinates"] if "fill" in then else ["coordinates", "fill"])
            same_reader = then | ignored == now | ignored
            same_reader = same_reader and not self._is_reordered(specs)
            places = np.flatnonzero(rows < len(old))
            places = places[old.attempts[rows[places]] == table.attempts[rows[places]]]
            layout = store.outputs[name]
            for k, values in zip(places, old.values(name, layout, rows[places]), strict=True):
                if (
                    found[k] is None
                    and np.isfinite(values).all()
                    and (same_reader or not was_read[k])
                ):
                    found[k] = self._reshaped(
                        name, values.reshape(layout.shape), layout.coordinates
                    )
        return found

    def _is_reordered(self, specs: Mapping[str, Any]) -> bool:
        """Tell whether a Dakota study lists the same outputs as before, in another order.

        A driver's values may be matched by position, so the stored ones would then be mixed up.
        """
        same_names = set(specs) == set(self._outputs) and list(specs) != list(self._outputs)
        return self._settings.protocol == "dakota" and same_names

    def _reshaped(self, name: str, values: Floats, along: list[float] | None) -> Floats | None:
        """Bring stored values into the output's new shape, or onto its new coordinates."""
        spec = self._outputs[name]
        is_grid = spec.coordinate_column is not None or spec.known_shape != values.shape
        if spec.coordinates and along and spec.coordinates != along and is_grid:
            is_covered = along[0] <= min(spec.coordinates) and max(spec.coordinates) <= along[-1]
            if (np.diff(along) > 0).all() and is_covered:
                self.interpolated[name] += 1
                return np.interp(spec.coordinates, along, values)
            return None
        with suppress(ValueError):
            return values if spec.known_shape is None else values.reshape(spec.known_shape)
        return None
