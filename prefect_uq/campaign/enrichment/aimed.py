"""Queueing runs at points that an analysis has chosen itself, such as points near a limit."""

from collections.abc import Iterable

import numpy as np

from prefect_uq.campaign.rows import append_runs
from prefect_uq.questions.protocol import AimedPoints
from prefect_uq.store.runs import PLANNED
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs


def release_aimed(
    store: Store, inputs: Inputs, points: AimedPoints, purposes: Iterable[str], room: int
) -> None:
    """Queue at most `room` samples at the `points` that one analysis has chosen.

    `purposes` are the labels that mark this analysis's runs. If a lowered budget has taken some of
    its earlier runs off the queue, those are queued again instead. No point outside the
    constraints is ever queued.
    """
    if room <= 0:
        return
    table = store.aimed
    if len(rows := table.rows(PLANNED)):
        rows = rows[np.isin(table.design("purpose")[rows].tolist(), list(purposes))][:room]
    if not len(rows):
        design = {"unit": points.unit, "x": points.x, "purpose": np.array(points.purposes, object)}
        kept = np.flatnonzero(inputs.allows(points.x))[:room]
        rows = append_runs(store, table, inputs, {k: v[kept] for k, v in design.items()})
    table.queue(rows)
