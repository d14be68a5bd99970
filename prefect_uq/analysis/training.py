"""The finished runs that a surrogate learns from."""

from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import Floats, Ints
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store

# Past these a check would cost much and learn little. The earliest runs are used.
_MOST_RUNS, _MOST_VALUES = 8192, 20_000_000


@dataclass(frozen=True)
class Training:
    x: Floats
    folds: Ints
    y: dict[str, Floats]  # each output, flattened to (runs, elements)


def read_training(store: Store) -> Training:
    """Collect runs of the design, then imported ones. Saltelli's mixed runs would leak."""
    elements = sum(layout.size for layout in store.outputs.values())
    room = min(_MOST_RUNS, max(256, _MOST_VALUES // max(elements, 1)))
    x, folds = [], []
    y: dict[str, list[Floats]] = {name: [] for name in store.outputs}
    for table in (store.latin, store.imported):
        if table.exists:
            rows = table.rows(DONE)[:room]
            room -= len(rows)
            x.append(table.x[rows])
            folds.append(table.first + table.design("group")[rows])
            for name, layout in store.outputs.items():
                y[name].append(table.values(name, layout, rows))
    joined = {name: np.concatenate(parts) for name, parts in y.items()}
    return Training(np.concatenate(x), np.concatenate(folds), joined)
