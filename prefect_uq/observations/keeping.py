"""The copy that a campaign keeps of its measurement files.

It lies in the root's attribute `observations`, beside the study. A repair restores that, whereas it
may drop a group of results. Every check and answer reads the copy, so an edit to a file takes
effect when the campaign is next opened, and a campaign answers without its files.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from prefect_uq.errors import InputError, count, listing
from prefect_uq.files.workbooks import split_sheet
from prefect_uq.observations.placing import Observed, place
from prefect_uq.observations.reading import read_records
from prefect_uq.observations.records import Record, written_records
from prefect_uq.store.layouts import name_dimensions
from prefect_uq.store.runs import Layout
from prefect_uq.study.model import Study
from prefect_uq.study.observations import FILE_KEYS, by_case

# By output: the "keys" by which its files were read, their "records", and any that are "gone".
Copies = dict[str, dict[str, Any]]


def with_files_read(study: Study, earlier: Copies) -> Study:
    """Return a copy of the study that holds the contents of its measurement files.

    Where a file has gone, the campaign's `earlier` copy of it stands in.
    """
    copies: Copies = {}
    for name, entry in study.observations.items():
        if entry.file is None:
            continue
        keys = {key: getattr(entry, key) for key in ("file", "units", *FILE_KEYS)}
        keys = {key: value for key, value in keys.items() if value is not None}
        files = dict.fromkeys(by_case(entry.file).values())
        gone = [file for file in files if not split_sheet(study.folder / file)[0].exists()]
        if len(gone) == len(files) and earlier.get(name, {}).get("keys") == keys:
            copies[name] = earlier[name] | {"gone": gone}
            continue
        try:
            records = [record.as_data() for record in read_records(study, name)]
        except InputError as error:
            place_in_study = f"{study.file or 'The study'}: observations.{name}"
            raise InputError(f"{place_in_study}: {error}") from None
        copies[name] = {"keys": keys, "records": records, "gone": []}
    study = study.model_copy()
    study._measurement_files = copies
    return study


def files_read(study: Study) -> Copies | None:
    """Return what `with_files_read` found, or None if the study has not been through that."""
    return study._measurement_files


def edited_measurements(study: Study, stored: Study, copies: Copies) -> list[str]:
    """Name the outputs whose entry or file differs from what a campaign has `stored`."""
    now = files_read(with_files_read(study, copies)) or {}
    return [
        name
        for name, entry in study.observations.items()
        if entry != stored.observations.get(name)
        or (name in now and now[name]["records"] != copies[name]["records"])
    ]


def records_of(study: Study, copies: Copies, output: str) -> list[Record]:
    entry = study.observations[output]
    if entry.file is None:
        return written_records(entry)
    return [Record.from_data(data) for data in copies[output]["records"]]


def observed_outputs(
    study: Study, copies: Copies, layouts: Mapping[str, Layout]
) -> dict[str, Observed]:
    """Place the measurements of the outputs among `layouts`, which are those of one run.

    Raise `InputError` if any do not fit their output.
    """
    observed = {}
    for name, entry in study.observations.items():
        if name in layouts:
            try:
                records = records_of(study, copies, name)
                observed[name] = place(entry, records, layouts[name], list(study.cases))
            except InputError as error:
                raise InputError(f"observations.{name}: {error}") from None
    return observed


def declared_layouts(study: Study) -> dict[str, Layout]:
    """Return the layouts of the outputs whose shapes the study alone decides."""
    outputs = study.simulator.outputs
    shapes = {
        name: output.known_shape or ()
        for name, output in outputs.items()
        if output.known_shape is not None or output.reduce or isinstance(output.row, int)
    }
    return name_dimensions(shapes, {name: dict(output) for name, output in outputs.items()})


def observed_or_refused(study: Study, layouts: Mapping[str, Layout]) -> dict[str, Observed]:
    """Place the measurements of a study whose files are read, naming the study in any error."""
    try:
        return observed_outputs(study, files_read(study) or {}, layouts)
    except InputError as error:
        raise InputError(f"{study.file or 'The study'}: {error}") from None


def overview(study: Study, layouts: Mapping[str, Layout]) -> list[str]:
    """Return indented lines on the measurements, whether or not their outputs' shapes are known."""
    copies, observed, lines = files_read(study) or {}, observed_or_refused(study, layouts), []
    for name in study.observations:
        if name in observed:
            text, notes = observed[name].description, observed[name].notes
        else:
            records = records_of(study, copies, name)
            found = sum(int(np.isfinite(record.values).sum()) for record in records)
            text = (
                f"{count(found, 'measurement')}, to be placed once a run shows the output's shape."
            )
            notes = list(dict.fromkeys(note for record in records for note in record.notes))
        lines += [f"  {name}: {text}", *(f"      {note}" for note in notes)]
    return lines + [f"  {warning}" for warning in gone_file_warnings(copies)]


def gone_file_warnings(copies: Copies) -> list[str]:
    return [
        f"{listing(copy['gone'])} could not be found, so the measurements of {name} are those that "
        "the campaign read from it earlier."
        for name, copy in copies.items()
        if copy["gone"]
    ]
