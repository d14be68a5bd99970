"""Adding rows to a table of runs."""

from typing import Any

import numpy as np

from prefect_uq.arrays import Ints
from prefect_uq.store.runs import RunTable
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.seeds import run_seeds


def append_runs(
    store: Store, table: RunTable, inputs: Inputs, design: dict[str, Any], seeds: Ints | None = None
) -> Ints:
    """Add planned runs, with new seeds unless they bring their own, and return their rows."""
    rows = len(table) + np.arange(len(design["x"]))
    if seeds is None:
        seeds = run_seeds(store.meta.seed, table.first + rows, len(inputs.seeds))
    table.append(design, seeds, inputs.names, store.meta.outputs)
    return rows
