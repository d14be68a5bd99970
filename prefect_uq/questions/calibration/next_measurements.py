"""Ranking the outputs, and their elements, by how much measuring them would narrow the inputs."""

from collections.abc import Sequence

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.inference.next_measurements import narrowing
from prefect_uq.observations.placing import Observed
from prefect_uq.questions.calibration.places import place_in_words
from prefect_uq.questions.calibration.stored import NextMeasurement
from prefect_uq.store.runs import Layout

# At most this many elements of an output are tried, evenly spread over those not yet measured.
_MAX_ELEMENTS = 400
# Each is tried on at most this many draws.
_MAX_DRAWS = 6000
# An element counts as measured if it has at least this weight in the place of a measurement.
_MIN_MEASURED_WEIGHT = 0.5
# A second element of an output is listed only if it narrows some input by this much more than the
# elements that are listed already.
_MIN_FURTHER_NARROWING = 0.03
# At most this many measurements are listed.
_MAX_LISTED = 20


def worth_measuring(
    output: str,
    layout: Layout,
    cases: Sequence[str],
    observed: Observed | None,
    values: Floats,
    noise: Floats,
    z: Floats,
    names: Sequence[str],
    rng: np.random.Generator,
) -> list[NextMeasurement]:
    """Return the output's best element to measure, and any that is better for one of the inputs.

    `layout` is that of one run. `values` (draws, elements) go with the scores `z` of the learnt
    inputs, which have these `names`, and `noise` is that of a measurement of each element.
    """
    is_free = np.ones(values.shape[1], bool)
    if observed:
        weights = observed.weights
        is_free[weights.indices[weights.data >= _MIN_MEASURED_WEIGHT]] = False
    if not len(free := np.flatnonzero(is_free)):
        return []
    free, step = free[:: -(-len(free) // _MAX_ELEMENTS)], -(-len(z) // _MAX_DRAWS)
    shares = narrowing(z[::step], values[::step][:, free], noise[free], rng)
    chosen = [int(shares.mean(axis=1).argmax())]
    for column in shares.T:
        if column.max() > column[chosen].max() + _MIN_FURTHER_NARROWING:
            chosen.append(int(column.argmax()))
    return [
        NextMeasurement(
            output=output,
            element=int(free[k]),
            place=place_in_words(layout, cases, int(free[k])),
            noise=noise[free[k]],
            narrowing=dict(zip(names, shares[k].tolist(), strict=True)),
        )
        for k in chosen
    ]


def best_first(candidates: Sequence[NextMeasurement]) -> list[NextMeasurement]:
    return sorted(candidates, key=lambda one: -sum(one.narrowing.values()))[:_MAX_LISTED]
