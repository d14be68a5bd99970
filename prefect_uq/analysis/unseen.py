"""Values of discrete inputs that no run has met.

A surrogate can guess between the numbers it has seen, but not at a new category, nor from one
number alone. Cross-validation cannot show this, since no fold holds such a run.
"""

from collections.abc import Iterator

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.errors import listing
from prefect_uq.store.runs import DONE, FAILED
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs

# Intervals allow an unseen value to move the output by this many standard deviations.
_EFFECT = 10.0
# The default budget can be expected to meet a value this likely.
_WORTH_WAITING = 1 / 500


def _scarce(
    store: Store, inputs: Inputs, statuses: list[int], least: int = 1
) -> Iterator[tuple[Floats, str]]:
    """Yield, by input, the chances of values with under `least` runs, and a sentence on them."""
    if not any(item.discrete for item in inputs.sampled.values()):
        return
    samples = np.array(sorted(s for status in statuses for s in store.samples(status)), np.int64)
    x = store.x(samples[~store.is_aimed(samples)])
    for (name, item), values in zip(inputs.sampled.items(), x.T, strict=True):
        if item.categories:
            counts = np.bincount(values.astype(int), minlength=len(item.categories))
            if len(codes := np.flatnonzero(counts < least)):
                names = listing(item.categories[code] for code in codes)
                yield item.law.pmf(codes), f"No finished run has {name} = {names}"
        elif item.discrete and len(values):
            seen, counts = np.unique(values, return_counts=True)
            if len(values) - counts.max() < least:
                usual = seen[counts.argmax()]
                yield 1 - item.law.pmf([usual]), f"{name} is {usual:g} in every finished run"


def unseen_share(store: Store, inputs: Inputs) -> float:
    """Return the share of the variance that unseen values may hold."""
    unseen = _scarce(store, inputs, [DONE])
    return _EFFECT**2 * sum(float(chances.sum()) for chances, _ in unseen)


def awaits_a_value(store: Store, inputs: Inputs, runs: int = 1) -> bool:
    """Tell whether a likely value has been tried in fewer than `runs` runs, failed or not."""
    scarce = _scarce(store, inputs, [DONE, FAILED], runs)
    return any(chances.max() >= _WORTH_WAITING for chances, _ in scarce)


def unseen_warnings(store: Store, inputs: Inputs) -> list[str]:
    return [
        f"{text}. The indices omit that effect, and their intervals are widened for it."
        for _, text in _scarce(store, inputs, [DONE])
    ]
