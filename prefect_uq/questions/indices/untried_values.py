"""Values of discrete inputs that no run has tried.

A surrogate can interpolate between the numbers it has seen. It cannot predict a new category, nor
the effect of an input that had the same value in every run. Cross-validation does not reveal this,
since no fold holds such a run.
"""

from collections.abc import Iterator

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.errors import listing
from prefect_uq.store.runs import DONE, FAILED
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs

# Intervals allow an untried value to move the output by this many standard deviations.
_MAX_EFFECT = 10.0
# A campaign waits for values at least this likely, which the default budget can be expected to try.
_MIN_PROBABILITY_TO_WAIT = 1 / 500


def _rarely_tried(
    store: Store, inputs: Inputs, statuses: list[int], least: int = 1
) -> Iterator[tuple[Floats, str]]:
    """Find the values of discrete inputs that fewer than `least` runs with these `statuses` have.

    For each input with such values, yield their probabilities and a sentence that names them. For a
    numeric input, all values but its commonest count together as one.
    """
    if not any(item.discrete for item in inputs.sampled.values()):
        return
    samples = np.array(sorted(s for status in statuses for s in store.samples(status)), np.int64)
    x = store.x(samples[~store.is_aimed(samples)])
    for name, item, values in zip(inputs.names, inputs.marginals, x.T, strict=True):
        if item.categories:
            counts = np.bincount(values.astype(int), minlength=len(item.categories))
            probabilities = item.law.pmf(np.arange(len(counts)))
            if len(codes := np.flatnonzero((counts < least) & (probabilities > 0))):
                names = listing(item.categories[code] for code in codes)
                yield probabilities[codes], f"No finished run has {name} = {names}"
        elif item.discrete and len(values):
            seen, counts = np.unique(values, return_counts=True)
            if len(values) - counts.max() < least:
                usual = seen[[counts.argmax()]]
                if (of_others := 1 - item.law.pmf(usual)).any():
                    yield of_others, f"{name} is {usual[0]:g} in every finished run"


def untried_share(store: Store, inputs: Inputs) -> float:
    """Return the share of the variance that untried values of discrete inputs may hold."""
    untried = _rarely_tried(store, inputs, [DONE])
    return _MAX_EFFECT**2 * sum(float(probabilities.sum()) for probabilities, _ in untried)


def lacks_a_likely_value(store: Store, inputs: Inputs, runs: int = 1) -> bool:
    """Tell whether a discrete input has a likely value with under `runs` runs, failed or not."""
    scarce = _rarely_tried(store, inputs, [DONE, FAILED], runs)
    return any(probabilities.max() >= _MIN_PROBABILITY_TO_WAIT for probabilities, _ in scarce)


def untried_value_warnings(store: Store, inputs: Inputs) -> list[str]:
    apart = ", apart from any aimed at a limit" * store.aimed.exists
    return [
        f"{text}{apart}. The indices omit that effect, and their intervals are widened for it."
        for _, text in _rarely_tried(store, inputs, [DONE])
    ]
