"""Outputs that are zero in one case, but for a solver's rounding error.

No surrogate can predict such an output, so meeting a target there would take the whole budget.
"""

import numpy as np

from prefect_uq.arrays import Ints
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store

# An output is negligible in a case where it stays below this share of its size in another.
NEGLIGIBLE_SHARE = 1e-10
# That is judged on this many of the design's first finished samples.
_SAMPLES = 64


def judging_samples(store: Store) -> Ints:
    return store.latin.first + store.latin.rows(DONE)[:_SAMPLES]


def negligible_outputs(store: Store) -> dict[str, list[str]]:
    """Return for each case the outputs that are negligible in it, without being constant."""
    samples, found = judging_samples(store), {case.name: list[str]() for case in store.cases}
    for name in store.outputs if len(samples) else ():
        y = np.nan_to_num(store.values(name, samples)).reshape(len(samples), len(found), -1)
        sizes, varies = np.abs(y).max(axis=(0, 2)), np.ptp(y, axis=0).any(axis=1)
        for position in np.flatnonzero(varies & (sizes < NEGLIGIBLE_SHARE * sizes.max())):
            found[store.cases[position].name].append(name)
    return found
