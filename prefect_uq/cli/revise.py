"""The revise command."""

from typing import Annotated

from cyclopts import Parameter

from prefect_uq.cli.options import Folder, StudyFile


def revise(
    study: StudyFile,
    /,
    *,
    dry_run: Annotated[
        bool, Parameter(help="Only show what it would do.", show_default=False)
    ] = False,
    directory: Folder = None,
) -> None:
    """Carry the campaign over to the edited study, keeping every run."""
    from prefect_uq.analysis.snapshot import Snapshot
    from prefect_uq.campaign.locating import locate
    from prefect_uq.campaign.revision import revise_aloud
    from prefect_uq.report import state_words
    from prefect_uq.store.metadata import State

    parsed, folder = locate(study, directory)
    revision = revise_aloud(parsed, folder, dry_run, lambda plan: print(plan, flush=True))
    if revision.changes and dry_run:
        print("\nNothing was changed. Repeat this without --dry-run to revise the campaign.")
    elif revision.changes:
        now = Snapshot.read(folder)
        then = "`prefect-uq status` has the results."
        then = then if now.state == State.CONVERGED else state_words.next_step(now)
        print(f"\nThis is now revision {now.meta.revision}. {state_words.outcome(now)}\n{then}")
