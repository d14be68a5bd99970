"""What a revision tells its user."""

from dataclasses import dataclass

import numpy as np

from prefect_uq.analysis.training import MIN_VALIDATION_RUNS, read_training
from prefect_uq.campaign.enrichment.budget import missing_runs
from prefect_uq.campaign.revision.rereading import Rereader
from prefect_uq.errors import count
from prefect_uq.store.runs import DONE, PENDING, PLANNED
from prefect_uq.store.store import Store
from prefect_uq.study.model import Study, inputs_of, runs_per_sample


@dataclass(frozen=True)
class Revision:
    """`new_runs` is the fewest that the revised study needs before it can converge."""

    changes: list[str]
    runs_kept: int
    new_runs: int
    notes: list[str]

    def __str__(self) -> str:
        if not self.changes:
            text = "The study has no edit that needs a revision. `prefect-uq run` goes on with it."
            return "\n".join([*self.notes, text])
        needed = "No new run is needed, unless a check finds a criterion unmet."
        if self.new_runs:
            needed = f"It needs at least {count(self.new_runs, 'new run')}."
        kept = f"{count(self.runs_kept, 'finished run')} carry over."
        return "\n".join(["Changes:", *(f"  {c}" for c in self.changes), kept, *self.notes, needed])


def describe(
    changes: list[str], store: Store, study: Study, reader: Rereader, left_behind: list[str]
) -> Revision:
    """Describe a revision that has been made in `store`, but not yet saved."""
    inputs, notes = inputs_of(study, store.meta.held), list(left_behind)
    training, kept = read_training(store, inputs), store.run_count(DONE)
    for number, what in (
        (reader.recovered, "that had no result can now be read"),
        (reader.newly_failed, "with a failure value now count as failed"),
        (int(training.is_outside.sum()), "outside the new distributions train where they help"),
    ):
        if number:
            notes.append(f"{count(number, 'run')} {what}.")
    done = [(view, np.array(view.samples(DONE), np.int64)) for view in store.each_case()]
    given = [name for name, layout in store.outputs.items() if not layout.formula]
    for name in given:
        if reader.read_anew[name]:
            notes.append(f"{name} is read from {count(reader.read_anew[name], 'kept run folder')}.")
        elif reader.interpolated[name]:
            notes.append(f"{name} is interpolated from its stored values onto the new coordinates.")
        if lacking := sum(int(np.isnan(v.values(name, at)).any(axis=1).sum()) for v, at in done):
            why = reader.read_errors.get(name, "it is not stored, and no folder of theirs is kept")
            notes.append(f"{count(lacking, 'run')} cannot give {name}: {why.rstrip('.')}.")
    if store.carried.exists and study.sensitivity.method == "direct":
        notes.append("The direct method makes its own runs, and does not use the carried ones.")
    draws = min((training.giving(name).draws for name in given), default=0)
    waiting = store.run_count(PENDING) + sum(int(missing_runs(t).sum()) for t in store.paid_tables)
    # Samples that only lack a new case will count once that has been run.
    draws += int(np.count_nonzero(missing_runs(store.latin)))
    step, lacking = store.meta.step, max(MIN_VALIDATION_RUNS - round(draws), 0)
    samples = -(-lacking // step) * step if kept else study.design.first_size
    new_runs = max(samples * len(store.cases), waiting)
    return Revision(changes, kept, min(new_runs, study.stop.max_runs), notes)


def describe_without_revision(changes: list[str], store: Store, study: Study) -> Revision:
    """Describe edits that put no run aside, and that `store` has not adopted yet."""
    added = runs_per_sample(study) - len(store.cases)
    begun = sum(int((t.run_status != PLANNED).any(axis=1).sum()) for t in store.paid_tables)
    return Revision(changes, store.run_count(DONE), min(added * begun, study.stop.max_runs), [])
