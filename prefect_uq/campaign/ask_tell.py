"""The campaign's loop as ask and tell, without Prefect."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np
import pandas as pd

from prefect_uq.bucket.locating import folder_at
from prefect_uq.campaign.decisions import Decisions
from prefect_uq.campaign.imports import runs_of_campaign
from prefect_uq.campaign.locating import FolderLike, StudyLike
from prefect_uq.campaign.loop import Loop
from prefect_uq.errors import InputError
from prefect_uq.questions.answers import Answers
from prefect_uq.repair.opening import open_store
from prefect_uq.result import Result
from prefect_uq.store.cases import CASE, sample_of
from prefect_uq.store.folder import holds_campaign
from prefect_uq.store.lock import running_holder
from prefect_uq.store.metadata import State
from prefect_uq.store.reading import read_between_checks
from prefect_uq.store.remote import refresh
from prefect_uq.store.settling import settle


class Campaign:
    """A stored campaign whose runs you make yourself.

    Each call takes the folder's lock, and leaves everything on disk. Make a new `Campaign` on
    the same folder to go on later.

    Args:
        study: A `Study`, or the path of a study file.
        directory: A folder or an s3:// URL. By default ``<study stem>.uq`` beside the study.

    >>> from tempfile import mkdtemp
    >>> from scipy import stats
    >>> from prefect_uq import Study
    >>> study = Study({"a": stats.norm(0, 1), "b": stats.norm(0, 2)}, {"outputs": ["y"]})
    >>> campaign = Campaign(study, mkdtemp())
    >>> while len(points := campaign.ask()):
    ...     campaign.tell(points.assign(y=points.a + points.b))
    >>> round(campaign.result().summary()["outputs"]["y"]["total"]["b"]["value"], 2)
    0.8
    """

    def __init__(self, study: StudyLike, directory: FolderLike = None) -> None:
        self._loop = Loop(study, directory)

    def ask(self) -> pd.DataFrame:
        """Return the runs now wanted, indexed by sample. None are left once the campaign ends.

        Asking again before telling gives the same runs. With cases, a sample has a row for each,
        and the column `case` names it. Keep that column for `tell`.
        """
        return wanted_runs(self._loop, Loop.design, Loop.check, Loop.enrich)

    def tell(self, results: pd.DataFrame) -> None:
        """Record outputs, indexed by sample. NaN marks a failed run; a cell may hold an array.

        `results` has a column for each output, and may hold any part of the runs that `ask` gave.
        Telling a result twice is harmless. If any row is refused, `InputError` is raised and none
        is recorded.
        """
        with self._loop.writing(), _all_or_nothing(results):
            self._loop.tell(results)

    def import_runs(self, runs: pd.DataFrame | str | os.PathLike[str]) -> int:
        """Add runs made outside the design: a column for each input and each output.

        `runs` may also be another campaign's folder.

        They train the surrogate, and new points keep away from them. Points already stored are
        skipped. So are rows of statistics and rows that lack an input or a result, with a logged
        note. Returns the number added.
        """
        if isinstance(runs, str | os.PathLike):
            runs = runs_of_campaign(folder_at(runs), self._loop.study)
        with self._loop.writing(), _all_or_nothing(runs):
            return self._loop.import_runs(runs)

    def retry(self, samples: Sequence[int] | None = None, *, case: str | None = None) -> list[int]:
        """Queue the failed runs again, or the named ones, and return their sample numbers.

        A `case` limits that to one case. Without it, a named sample is run again in the cases in
        which it has failed, or in all if it has failed in none.

        If the store is damaged and no run is named, this instead repairs it, and queues only the
        runs that are lost.
        """
        loop = self._loop
        with loop.writing(repairing=samples is None and case is None) as damage:
            if not (damage and damage.losses):
                queued = loop.retry(samples, case)
            else:
                queued = sorted(damage.lost_runs, key=sample_of)
            if damage:
                loop.check()
            return list(map(sample_of, queued))

    def result(self) -> Result:
        """Return the results so far. This also works while another process runs the campaign."""
        loop = self._loop
        refresh(loop.folder)
        if running_holder(loop.folder) or (
            loop.folder.exists() and not os.access(loop.folder, os.W_OK)
        ):
            return Result(Answers.read(loop.folder, loop.study))
        # Looking must not write, since an older release may be unable to open what this one saves.
        if holds_campaign(loop.folder):
            answers = read_between_checks(loop.folder, partial(_answers_without_writing, loop))
            if answers:
                return Result(answers)
        with loop.writing():
            loop.design()
            loop.check()
            return Result(loop.answers())


def loop_of(campaign: Campaign) -> Loop:
    return campaign._loop


def wanted_runs(
    loop: Loop,
    design: Callable[[Loop], None],
    check: Callable[[Loop], State],
    enrich: Callable[[Loop], None],
) -> pd.DataFrame:
    """Take the steps, which may be Prefect tasks, until runs are wanted or the campaign ends."""
    with loop.writing():
        if loop.decisions.schedule.needs_first_step():
            design(loop)
        while not loop.awaited() and check(loop) == State.IN_PROGRESS:
            enrich(loop)
        runs = sorted(loop.wanted(), key=sample_of)
        samples, columns = list(map(sample_of, runs)), loop.input_values(runs)
        if loop.study.cases:
            columns = {CASE: list(map(loop.store.case_name, runs))} | columns
        return pd.DataFrame(columns, index=pd.Index(samples, np.int64, name="sample"))


def _answers_without_writing(loop: Loop) -> Answers | None:
    """Return the results for the study as it is now, or None if that needs a write first.

    It does if the design has not begun, or the stored results are not of the present runs.
    """
    store = open_store(loop.folder, needs_results=True)
    decisions = Decisions(loop.study, store, loop.workers)
    decisions.update_state()
    is_due = decisions.is_between_steps() and decisions.due_questions()
    if is_due or decisions.schedule.needs_first_step():
        return None
    settle(store, without_waiting=True)
    return Answers(loop.study, store)


@contextmanager
def _all_or_nothing(frame: object) -> Iterator[None]:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Runs must come as a pandas DataFrame, not as {type(frame).__name__}.")
    try:
        yield
    except InputError as error:
        raise InputError(f"{error}\nNothing was recorded.") from None
