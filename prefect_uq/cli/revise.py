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
    from prefect_uq.campaign.locating import locate
    from prefect_uq.flows.revision import revise_announcing
    from prefect_uq.questions.answers import Answers
    from prefect_uq.report import state_words
    from prefect_uq.store.metadata import State

    parsed, folder = locate(study, directory)
    revision = revise_announcing(parsed, folder, dry_run, lambda plan: print(plan, flush=True))
    if revision.changes and dry_run:
        print("\nNothing was changed. Repeat this without --dry-run to revise the campaign.")
    elif revision.changes:
        now = Answers.read(folder)
        then = "`prefect-uq status` has the results."
        then = then if now.snapshot.state == State.CONVERGED else state_words.next_step(now)
        number = now.snapshot.meta.revision
        print(f"\nThis is now revision {number}. {state_words.outcome(now)}\n{then}")
