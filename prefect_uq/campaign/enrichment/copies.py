"""Queueing runs that copy runs of the design, to measure noise or explain a surrogate's error."""

import numpy as np

from prefect_uq.analysis.training import REPEAT, copied_samples
from prefect_uq.arrays import Ints
from prefect_uq.campaign.rows import append_runs
from prefect_uq.questions.protocol import Copies, MoreDesign
from prefect_uq.store.runs import PLANNED
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.surrogates.space import inside_cube


def reserved_for_repeats(store: Store, max_runs: int, repeats_per_run: float) -> int:
    """Return how much of the budget the design must leave for the repeats still to come."""
    share = repeats_per_run / (1 + repeats_per_run)
    return max(int(share * max_runs) - store.extra.released, 0)


def release_copies(
    store: Store, inputs: Inputs, request: MoreDesign, room: int, failed_rows: Ints
) -> None:
    """Queue at most `room` copies of the design's runs, to run beside its new step.

    Copies that a lowered budget has taken off the queue come first. The new ones are repeats if
    `request` asks for any, and otherwise its diagnostic runs, which look for the cause of the
    surrogate's error.
    """
    withdrawn = store.extra.rows(PLANNED)[: max(room, 0)]
    store.extra.queue(withdrawn)
    room -= len(withdrawn)
    copies: Copies | None
    if request.repeats_per_run:
        copies = _repeats(store, request.repeats_per_run, failed_rows)
    else:
        copies = request.diagnostic_runs()
    if copies and len(parents := copies.parents[: max(room, 0)]):
        _append(store, inputs, copies._replace(parents=parents))


def _repeats(store: Store, repeats_per_run: float, failed_rows: Ints) -> Copies:
    """Choose the design's first runs, up to the wanted share, that have not been repeated yet."""
    rows = np.setdiff1d(np.flatnonzero(store.latin.status != PLANNED), failed_rows)
    parents = store.latin.first + rows[: int(repeats_per_run * len(rows))]
    return Copies(REPEAT, np.setdiff1d(parents, copied_samples(store, REPEAT)))


def _append(store: Store, inputs: Inputs, copies: Copies) -> None:
    latin, table, changed = store.latin, store.extra, list(copies.changed_inputs)
    rows = copies.parents - latin.first
    unit, x = latin.design("unit")[rows], latin.x[rows]
    # Moving an input by half of its range shows its effect more surely than a random draw does.
    unit[:, changed] = inside_cube((unit[:, changed] + 0.5) % 1)
    x[:, changed] = inputs.x(unit)[:, changed]
    # A copy is first analysed together with the design's row `place`. Diagnostic runs enter the
    # very next analysis, while repeats wait for the last row that has been queued.
    end = int(np.flatnonzero(latin.status != PLANNED)[-1]) + 1
    due = end if copies.purpose == REPEAT else store.meta.first_row_ahead or end
    design = {
        "unit": unit,
        "x": x,
        "parent": copies.parents,
        "purpose": np.full(len(x), copies.purpose),
        "place": np.full(len(x), due - 1),
    }
    table.queue(append_runs(store, table, inputs, design))
