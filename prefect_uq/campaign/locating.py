"""Finding a study's campaign folder, and telling whether the two still agree."""

from os import PathLike
from pathlib import Path

from prefect_uq.analysis.derived_outputs import refuse_unfit_formulas
from prefect_uq.bucket.locating import folder_at
from prefect_uq.errors import InputError
from prefect_uq.observations.keeping import declared_layouts, observed_or_refused, with_files_read
from prefect_uq.store.layouts import name_dimensions
from prefect_uq.store.remote import address
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store
from prefect_uq.study.case_history import edited_cases
from prefect_uq.study.changes import differences
from prefect_uq.study.model import Study, plan_of
from prefect_uq.study.writing import as_stored

StudyLike = Study | str | PathLike[str]
FolderLike = str | PathLike[str] | None

_MOST_DIFFERENCES = 20


def locate(study: StudyLike, directory: FolderLike) -> tuple[Study, Path]:
    """Read the study if it is a path, and find its campaign folder."""
    if not isinstance(study, Study):
        study = Study.from_file(study)
    if directory is not None:
        return study, folder_at(directory).absolute()
    return study, study.folder / f"{study.file.stem if study.file else 'study'}.uq"


def with_measurements(study: Study, store: Store | None) -> Study:
    """Read the study's measurement files, and refuse any that cannot fit its outputs.

    `store` is the stored campaign, if there is one.
    """
    study = with_files_read(study, (store and store.meta.observations) or {})
    layouts = declared_layouts(study)
    if study.observations and store and store.settled and not changes(store, study):
        stored, specs = store.meta, study.simulator.outputs
        shapes = {k: own.shape for k, own in stored.outputs.items() if not own.formula}
        shapes = {k: shape for k, shape in shapes.items() if k not in stored.open_shapes}
        layouts = name_dimensions(shapes, {name: dict(spec) for name, spec in specs.items()})
    observed_or_refused(study, layouts)
    return study


def changes(store: Store, study: Study) -> list[str]:
    """Describe each edit of the study that would make the stored runs mean something else."""
    stored = store.meta.study
    if store.settled and not store.meta.output_specs:
        stored = stored | {"simulator": {"outputs": {name: {} for name in store.shapes}}}
    lines = differences(stored, as_stored(study), store.run_count(DONE) > 0)
    lines += edited_cases(as_stored(study), store.history())[0]
    if not lines and (step := plan_of(study).step) != store.meta.step:
        return [f"design.size: was {store.meta.step}, is now {step}"]
    return lines


def refuse_changes(store: Store, study: Study) -> None:
    if lines := changes(store, study):
        raise InputError(
            f"{study.file or 'The study'}: differs from the campaign in {address(store.folder)}:\n"
            + "".join(f"  {line}\n" for line in lines[:_MOST_DIFFERENCES])
            + "To keep the runs for the edited study, use `prefect-uq revise`. Or undo the "
            "change, or start a new campaign in another folder with --dir."
        )
    refuse_unfit_formulas(store, study)
