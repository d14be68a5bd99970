"""Saying where a study file differs from the stored campaign that a command has read."""

from pathlib import Path

from prefect_uq.cli.options import warn
from prefect_uq.errors import InputError, listing

# The most differences that are listed.
_MOST_DIFFERENCES = 20


def mention_edits(study: Path, folder: Path) -> None:
    """Warn if the study file describes other runs, limits or measurements than the results do."""
    from prefect_uq.campaign.locating import changes
    from prefect_uq.observations.keeping import edited_measurements
    from prefect_uq.repair.opening import open_overview
    from prefect_uq.store.remote import address
    from prefect_uq.study.changes import edited_formulas, edited_simulator
    from prefect_uq.study.model import Study
    from prefect_uq.study.writing import as_stored

    if not study.is_file():
        return
    store = open_overview(folder)
    meta = store.meta
    try:
        given, stored = Study.from_file(study), Study(**meta.study)
        lines = edited_simulator(meta.study, as_stored(given)) + changes(store, given)
        lines += edited_formulas(meta.study, as_stored(given))
        if lines:
            more = len(lines) - _MOST_DIFFERENCES
            warn(
                f"Warning: {study} differs from the campaign in {address(folder)}. These results "
                "are those of the stored study:"
                + "".join(f"\n  {line}" for line in lines[:_MOST_DIFFERENCES])
                + (f"\n  and {more} more" if more > 0 else "")
            )
        limits = given.probabilities.items()
        if new := [name for name, limit in limits if stored.probabilities.get(name) != limit]:
            warn(
                f"{study} has a new limit for {listing(new)}. `prefect-uq run`, or `ask`, "
                "works the probability out from the stored runs."
            )
        if edited := edited_measurements(given, stored, meta.observations or {}):
            warn(
                f"The measurements of {listing(edited)} have changed since these results. "
                "`prefect-uq run`, or `ask`, calibrates again, and keeps every run."
            )
    except InputError as error:
        warn(f"{error}\nThese results are those of the stored study, which may differ.")
