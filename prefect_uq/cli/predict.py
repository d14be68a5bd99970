"""The predict command."""

import warnings
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from prefect_uq.cli.edits import mention_edits
from prefect_uq.cli.options import (
    Destination,
    Encoding,
    Folder,
    StudyOrCampaign,
    errors_about,
    folder_to_read,
    refuse_overwriting,
    warn,
)
from prefect_uq.errors import CampaignError, InputError


def predict(
    study: StudyOrCampaign,
    points: Annotated[Path, Parameter(help="A table with a column for each uncertain input.")],
    /,
    *,
    output: Destination = None,
    encoding: Encoding = None,
    directory: Folder = None,
) -> None:
    """Write the surrogate's prediction at each point, with its 95% interval."""
    import numpy as np

    from prefect_uq.campaign.tables.reading import read_points
    from prefect_uq.files.writing import element_names, write_csv
    from prefect_uq.questions.answers import Answers
    from prefect_uq.result import Result
    from prefect_uq.store.remote import address
    from prefect_uq.study.frames import in_every_case

    refuse_overwriting(study, output)
    if output and output.resolve() == points.resolve():
        raise InputError(f"{output}: is the table of points itself. Name another file to write.")
    answers = Answers.read(folder_to_read(study, directory))
    snapshot = answers.snapshot
    if not snapshot.is_checked:
        raise CampaignError(
            f"{address(snapshot.folder)}: has no results yet. Use `run` or `import` first."
        )
    frame, notes = read_points(points, snapshot.study, encoding)
    frame = in_every_case(frame, snapshot.inputs)
    with errors_about(points), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        predicted = Result(answers).predict(frame, intervals=True)
    columns: dict[str, Any] = frame.to_dict("list")
    for name, layout in snapshot.meta.outputs.items():
        for column in (name, f"{name}_low", f"{name}_high"):
            values = np.reshape(predicted[column].tolist(), (len(frame), layout.size))
            columns |= zip(element_names(column, layout.shape), values.T.tolist(), strict=True)
    write_csv(output, columns)
    mention_edits(study, snapshot.folder)
    for note in notes:
        warn(note)
    for message in dict.fromkeys(str(w.message) for w in caught if w.category is UserWarning):
        warn(f"Warning: {message}".replace(": row ", ": line "))
