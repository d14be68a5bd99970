"""Finding the runs of Saltelli's design in the store, for studies that use the direct method.

The design's groups are taken in pairs, as the matrices A and B. Each pair also has mixed matrices,
which are A with some columns taken from B. Those are stored in the `saltelli` table.
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from prefect_uq.arrays import Ints
from prefect_uq.sensitivity.direct import paired_groups
from prefect_uq.store.runs import DONE, PLANNED
from prefect_uq.store.store import Store

# The columns that a matrix takes from B.
Swap = tuple[int, ...]


class GroupPair(NamedTuple):
    """The runs of one step of a Saltelli design, as arrays of shape (matrices, rows).

    One group of the design's rows serves as the matrix A, and another as B. The mixed matrices are
    A with some columns taken from B.
    """

    samples: Ints  # -1 for a run that is not stored yet
    status: Ints
    missing: list[Swap]  # the mixed matrices that are not stored yet


def swap_label(swap: Swap) -> str:
    """Return the columns that a matrix takes from B as text, as the variable `from_b` stores it."""
    return " ".join(map(str, swap))


def group_pairs(store: Store, swaps: list[Swap]) -> Iterator[GroupPair]:
    """Yield the runs of each step of a Saltelli design, endlessly, whether stored yet or not.

    A step takes one group of the design's rows as the matrix A, and another as B. `swaps` has, for
    each matrix of a step, the columns that it takes from B.
    """
    table, size = store.saltelli, store.meta.step
    first_samples: dict[tuple[int, str], int] = {}
    if table.exists:
        keys = zip(table.design("a")[::size].tolist(), table.design("from_b")[::size], strict=True)
        first_samples = {key: table.first + k * size for k, key in enumerate(keys)}
    for pair in count():
        a, b = (group * size for group in paired_groups(pair))
        unmixed = {swaps[0]: a, swaps[1]: b}
        starts = np.array(
            [unmixed.get(swap, first_samples.get((a, swap_label(swap)), -1)) for swap in swaps]
        )
        samples = np.where(starts[:, None] < 0, -1, starts[:, None] + np.arange(size))
        missing = [swap for swap, start in zip(swaps, starts, strict=True) if start < 0]
        yield GroupPair(samples, statuses(store, samples), list(dict.fromkeys(missing)))


def finished_matrices(store: Store, swaps: list[Swap]) -> Ints:
    """Return the samples (matrices, rows), keeping only the rows that are done in every matrix.

    `swaps` has, for each matrix of the Saltelli design, the columns that it takes from B.
    """
    parts = [np.empty((len(swaps), 0), int)]
    for pair in group_pairs(store, swaps):
        if (pair.status == PLANNED).any():
            break
        parts.append(pair.samples[:, (pair.status == DONE).all(axis=0)])
    return np.hstack(parts)


def statuses(store: Store, samples: Ints) -> Ints:
    """Return each sample's status. One that is not stored counts as planned."""
    status = np.full(samples.shape, PLANNED)
    for table in (store.latin, store.saltelli):
        here = table.holds(samples)
        status[here] = table.status[samples[here] - table.first]
    return status
