"""The warnings of a campaign with cases."""

from collections.abc import Mapping, Sequence

import numpy as np

from prefect_uq.analysis.cautions import failure_cautions, other_cautions
from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.arrays import Ints
from prefect_uq.errors import count, listing
from prefect_uq.questions.cases.negligible import NEGLIGIBLE_SHARE, negligible_outputs
from prefect_uq.store.runs import DONE, FAILED, PLANNED
from prefect_uq.store.store import Store


def merged(by_case: Mapping[str, Sequence[str]]) -> list[str]:
    """Give each warning once, with the cases that it is about unless that is all of them."""
    cases: dict[str, list[str]] = {}
    for case, warnings in by_case.items():
        for warning in warnings:
            cases.setdefault(warning, []).append(case)
    return [
        warning if len(names) == len(by_case) else f"In {listing(names)}: {warning}"
        for warning, names in cases.items()
    ]


def case_cautions(store: Store, snapshot: Snapshot) -> list[str]:
    """Warn about each case's runs, and say what becomes of a sample that lacks some of its own."""
    views = zip(snapshot.cases.items(), store.each_case(), strict=True)
    warnings = merged(
        {
            name: failure_cautions(view, own) + other_cautions(view, own)
            for (name, own), view in views
        }
    )
    warnings += [
        f"In {case}: {name} stays below {NEGLIGIBLE_SHARE:g} of its size in another case, and may "
        "be only rounding error. No runs are spent on it there."
        for case, names in negligible_outputs(store).items()
        for name in names
    ]
    if partly_failed := _samples_with([t.run_status for t in store.tables], FAILED):
        limits = (
            " Such a sample violates a limit if one of its finished runs does, or with "
            "crash_counts. Otherwise it may lie on either side."
        )
        warnings.append(
            f"{count(partly_failed, 'sample')} failed in only some cases. Each case's results use "
            "all its own finished runs, while the greatest and the least leave those samples out."
            + limits
            * bool(snapshot.study.probabilities)
        )
    if unpaid := _samples_with([t.run_status for t in store.paid_tables], PLANNED):
        warnings.append(
            f"stop.max_runs does not pay for every case of {count(unpaid, 'sample')}, which the "
            "results over all cases leave out. Raise it to make the missing runs."
        )
    return warnings


def _samples_with(statuses: Sequence[Ints], status: int) -> int:
    """Count the samples that are done in one case, and have `status` in another."""
    runs = np.vstack(statuses)
    return int(np.count_nonzero((runs == DONE).any(axis=1) & (runs == status).any(axis=1)))
