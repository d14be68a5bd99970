"""Carrying a campaign over to an edited study, in one commit that deletes nothing.

A design goes on while its inputs stay as they are, or come back to what they were. Otherwise a new
one begins. Either way, the runs of all other designs are copied into the `carried` table.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from prefect_uq.analysis.derived_outputs import refuse_unfit_formulas, update_derived_outputs
from prefect_uq.campaign.decisions import adopt_study
from prefect_uq.campaign.enrichment.design import require_design_table
from prefect_uq.campaign.locating import FolderLike, StudyLike, changes, locate, with_measurements
from prefect_uq.campaign.loop import Loop
from prefect_uq.campaign.revision.carrying import EarlierDesign, carry, held_inputs, why_unusable
from prefect_uq.campaign.revision.notes import Revision, describe, describe_without_revision
from prefect_uq.campaign.revision.rereading import Rereader, reader_keys
from prefect_uq.errors import count
from prefect_uq.questions.registry import questions_of, result_groups
from prefect_uq.repair.opening import open_store, require_campaign
from prefect_uq.simulators.command_setup import CommandSetup
from prefect_uq.store import commit
from prefect_uq.store.cases import Case, run_number, sample_of
from prefect_uq.store.lock import locked
from prefect_uq.store.metadata import State
from prefect_uq.store.outcome import Outcome
from prefect_uq.store.reservation import refuse_reserved
from prefect_uq.store.revisions import begin_revision, empty_outputs, refill_outputs
from prefect_uq.store.runs import DONE
from prefect_uq.store.settling import settle
from prefect_uq.store.store import Store
from prefect_uq.study.case_history import case_names, edited_cases, of_design, stored_number
from prefect_uq.study.changes import edited_formulas, keeps_design
from prefect_uq.study.model import Study, inputs_of, plan_of
from prefect_uq.study.outputs import Output
from prefect_uq.study.variable_order import variable_order, with_stored_order
from prefect_uq.study.writing import as_stored

Shapes = dict[str, tuple[int, ...]]


def revise_campaign(
    study: StudyLike,
    directory: FolderLike,
    dry_run: bool,
    uncollected: Callable[[Store], list[Outcome]],
    announce: Callable[[Revision], None],
) -> Revision:
    """Revise a campaign, and call `announce` with the revision before committing it.

    `uncollected` returns the results that a dead coordinator left, which are stored first.
    """
    study, folder = locate(study, directory)
    require_campaign(folder)
    with ExitStack() as stack:
        if not dry_run:
            refuse_reserved(folder)
            stack.enter_context(locked(folder, running=False))
        store = open_store(folder)
        study = with_measurements(study, store)
        if (left := uncollected(store)) and not dry_run:
            store.record([store.vet(outcome) for outcome in left])
            store = open_store(folder)
        revision = _Reviser(study, store).revise()
        if left:
            fate = "to be stored first, and perhaps not counted here" if dry_run else "now stored"
            note = f"A coordinator that has ended left {count(len(left), 'finished run')}, {fate}."
            revision = replace(revision, notes=[note, *revision.notes])
        announce(revision)
        if dry_run or not revision.changes:
            return revision
        commit.recover(folder)
        store.save()
    with (loop := Loop(study, folder)).writing():
        loop.check()
    return revision


class _Reviser:
    """Edits `store` in memory. It reads the old runs through separate, unedited `Store`s."""

    def __init__(self, study: Study, store: Store) -> None:
        self._study, self._store, folder = study, store, store.folder
        self._current = Store(store.files.within(""))
        settle(self._current, without_waiting=True)
        self._stored = as_stored(study)
        self._stored["seed"] = store.meta.seed if study.seed is None else study.seed
        revisions = [*self._current.earlier_revisions(), self._current]
        # Each design's revisions, newest first.
        self._histories: dict[int, list[Store]] = {}
        for revision in revisions:
            self._histories.setdefault(revision.meta.series, []).insert(0, revision)
        self._names = list(study.simulator.outputs or self._current.shapes)
        self._reader = Rereader(study, self._names, folder / "runs")
        self._versions = _versions_with_new_readers(study, revisions)

    def revise(self) -> Revision:
        store, lines = self._store, self._changes(self._current)
        runs = {series: self._runs(history) for series, history in self._histories.items()}
        if not lines and (self._reader.recovered or self._reader.read_anew):
            lines = ["simulator.outputs: the kept folders read differently from the stored results"]
        free = edited_formulas(self._current.meta.study, self._stored)
        free += edited_cases(self._stored, self._current.history())[1]
        if not lines:
            # These edits alone need no new revision. Opening the campaign to write adopts them.
            refuse_unfit_formulas(self._current, self._study)
            return describe_without_revision(free, self._current, self._study)
        settle(store, without_waiting=True)
        update_derived_outputs(store)
        base = self._design_to_continue()
        begin_revision(store, base.meta.revision if base else None, result_groups())
        questions = questions_of(self._study, inputs_of(self._study))
        adopt_study(store, self._stored, plan_of(self._study).step, questions)
        version = self._current.meta.simulator_version
        store.meta.simulator_version = version and self._versions.get(version, version)
        if self._study.simulator.protocol == "dakota":
            before = self._current.meta
            ordered = with_stored_order(self._study, before.variable_order, before.study)
            store.meta.variable_order = variable_order(ordered)
        # Going back to a study that had converged restores it exactly. Adding the runs made since
        # would change its results, and could undo its convergence.
        is_return = base is not self._current and base and base.meta.state == State.CONVERGED
        left_behind: list[str] = []
        if not (base and is_return and self._is_unchanged(base)):
            left_behind = self._rebuild(runs, base)
        update_derived_outputs(store, self._study)
        return describe(lines + free, store, self._study, self._reader, left_behind)

    def _changes(self, since: Store) -> list[str]:
        lines, specs = changes(since, self._study), self._stored["simulator"]["outputs"]
        for name in set(specs) & set(since.meta.output_specs):
            is_listed = any(line.startswith(f"simulator.outputs.{name}:") for line in lines)
            if (
                reader_keys(specs, name) != reader_keys(since.meta.output_specs, name)
                and not is_listed
            ):
                lines.append(f"simulator.outputs.{name}: is read differently")
        return lines

    def _is_unchanged(self, since: Store) -> bool:
        return not self._changes(since) and since.cases == self._store.cases

    def _design_to_continue(self) -> Store | None:
        """Return the last revision of an earlier design that suits the edited study, if any."""
        step = plan_of(self._study).step
        for newest, *_ in reversed(self._histories.values()):
            if newest.meta.step == step and keeps_design(newest.meta.study, self._stored):
                return newest
        return None

    def _runs(self, history: list[Store]) -> list[list[Outcome]]:
        """Return a design's own runs in each case of the revised study."""
        metas = [revision.meta for revision in history]
        numbers = (stored_number(self._stored, name, metas) for name in case_names(self._stored))
        views = [view for revision in history for view in revision.each_case()]
        return [
            self._runs_of_case(history[0], [v for v in views if v.cases[0].number == number])
            for number in numbers
        ]

    def _runs_of_case(self, newest: Store, history: list[Store]) -> list[Outcome]:
        own = [table.source for table in newest.tables if table is not newest.carried and history]
        found = (run for name in own for run in self._reader.outcomes(history, name))
        return [
            replace(run, version=self._versions.get(run.version, run.version))
            for run in found
            if _is_at_same_point(sample_of(run.sample), history[0], newest)
        ]

    def _rebuild(self, by_case: dict[int, list[list[Outcome]]], base: Store | None) -> list[str]:
        """Write every output again, and copy in the runs of the study's other designs.

        Return a sentence for each set of runs that the revised study cannot use.
        """
        store, study = self._store, self._study
        runs = {series: _renumbered(some, store.cases) for series, some in by_case.items()}
        shapes, unknown = self._shapes(run for some in runs.values() for run in some)
        empty_outputs(store, shapes)
        others = [
            EarlierDesign(self._histories[series][0], [r for r in some if r.values is not None])
            for series, some in runs.items()
            if series != store.meta.series
        ]
        held = held_inputs(others, study)
        reasons = [why_unusable(design.study.inputs, study.inputs, held) for design in others]
        usable = [d for d, reason in zip(others, reasons, strict=True) if d.runs and not reason]
        store.meta.held = held if usable else {}
        store.meta.earlier_inputs, store.meta.open_shapes = [], []
        inputs = inputs_of(study, store.meta.held)
        require_design_table(store, inputs, plan_of(study))
        carried = [run for design in usable for run in carry(design, store, inputs)]
        kept = (*runs.get(store.meta.series, []), *carried)
        refill_outputs(store, [_with_gaps_marked(run, shapes) for run in kept])
        store.meta.open_shapes = unknown if store.settled else []
        store.meta.state, store.meta.reason, store.meta.failure = State.IN_PROGRESS, None, None
        unchanged = [name for name in shapes if not self._reader.read_anew[name]]
        store.results.keep_surrogate_settings(unchanged if base else ())
        store.results.drop(result_groups())
        for question in questions_of(study, inputs):
            question.prepare(store, store.meta.study)
        notes = [
            f"{len(design.runs):,} runs of revision {design.store.meta.revision} are kept, but "
            f"cannot be used: {reason}."
            for design, reason in zip(others, reasons, strict=True)
            if design.runs and reason
        ]
        if lost := sum(len(design.runs) for design in usable) - len(carried):
            notes.append(f"{lost:,} runs are kept, but have a value that an input has lost.")
        return notes + self._runs_put_aside()

    def _runs_put_aside(self) -> list[str]:
        """Say how many finished runs belong to no case of the revised study."""
        current = self._current
        history = of_design(current.history(), current.meta.series)
        kept = {stored_number(self._stored, name, history) for name in case_names(self._stored)}
        views = [view for view in current.each_case() if view.cases[0].number not in kept]
        if not (runs := sum(view.count(DONE) for view in views)):
            return []
        return [
            f"{runs:,} runs of revision {current.meta.revision} are kept, but have values that the "
            "study no longer has. They return if those do."
        ]

    def _shapes(self, runs: Iterable[Outcome]) -> tuple[Shapes, list[str]]:
        """Return each output's declared or usual shape, and the outputs that have neither."""
        seen = Counter((k, v.shape) for run in runs for k, v in (run.values or {}).items())
        usual = {name: shape for (name, shape), _ in reversed(seen.most_common())}
        specs = self._study.simulator.outputs
        usual |= {k: spec.known_shape for k, spec in specs.items() if spec.known_shape is not None}
        shapes = {name: usual.get(name, ()) for name in self._names}
        return shapes, [name for name in self._names if name not in usual]


def _renumbered(by_case: list[list[Outcome]], cases: list[Case]) -> list[Outcome]:
    """Give each case's runs the number that the case has in the revised study."""
    return [
        replace(run, sample=run_number(sample_of(run.sample), case.number))
        for case, runs in zip(cases, by_case, strict=True)
        for run in runs
    ]


def _is_at_same_point(sample: int, old: Store, new: Store) -> bool:
    """Tell whether a sample is still the same point. A repair may have drawn it again since."""
    then, now = old.table_of(sample), new.table_of(sample)
    row = sample - now.first
    return row < len(now) and np.array_equal(then.x[row], now.x[row])


def _with_gaps_marked(run: Outcome, shapes: Shapes) -> Outcome:
    """Mark with NaN what a finished run does not give."""
    if run.values is None:
        return run
    given = {name: v for name, v in run.values.items() if v.shape == shapes[name]}
    return replace(run, values={k: given.get(k, np.full(s, np.nan)) for k, s in shapes.items()})


def _versions_with_new_readers(study: Study, revisions: list[Store]) -> dict[str, str]:
    """Map earlier simulator versions to today's, where only the reading of outputs differs.

    A command's version also covers the rules for reading its outputs, but changing those does not
    make it another simulator.
    """
    if not study.simulator.commands:
        return {}
    setup = CommandSetup(study)
    readers = ({k: Output(**v) for k, v in r.meta.output_specs.items()} for r in revisions)
    return {setup.version(outputs): setup.version() for outputs in readers}
