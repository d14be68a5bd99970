"""The cancel command."""

from prefect_uq.cli.options import FAILED, Folder, StudyFile, campaign_folder, warn
from prefect_uq.errors import InputError, count


def cancel(study: StudyFile, /, *, directory: Folder = None) -> int:
    """End the jobs, runs and flow runs that a dead coordinator left. Finished runs are kept."""
    from prefect_uq.flows.leftovers import count_uncollected, end_leftovers
    from prefect_uq.store.remote import address
    from prefect_uq.study.model import Study

    folder, loaded = campaign_folder(study, directory).absolute(), None
    try:
        loaded = Study.from_file(study)
    except InputError as error:
        if not folder.is_dir():
            raise
        warn(f"{error}\nSo only the campaign's folder says where to look for jobs.")
    ended = end_leftovers(folder, loaded)
    problems = dict.fromkeys(problem for kind in ended for problem in kind.problems)
    if what := " and ".join(count(kind.number, kind.noun) for kind in ended if kind.number):
        print(f"Cancelled {what}. Finished runs are kept, and `prefect-uq run` resumes.")
    elif not problems:
        print(f"Nothing is queued or running for {address(folder)}.")
    if waiting := count_uncollected(folder):
        print(
            f"Not yet stored: {count(waiting, 'finished run')}, for `run` or `revise` to collect."
        )
    for problem in problems:
        warn(f"Some of the campaign's work may go on, so repeat the command: {problem}")
    return FAILED if problems else 0
