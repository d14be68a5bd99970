"""What the surrogate predicted of each confirming run before it was made, and how the run landed.

reliability/confirmation.py has the method. The predictions are stored with each check, since a
later surrogate has seen those runs and can no longer be tested on them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.questions.probabilities.events import Event
from prefect_uq.reliability.confirmation import SideRecord, shell_points
from prefect_uq.reliability.margin import Margin
from prefect_uq.reliability.probability import SampledProbability


@dataclass(frozen=True)
class Prediction:
    x: Floats  # the run's inputs
    violates: bool  # the side on which the surrogate put it
    probability: float  # the estimate at the time
    tolerance: float  # the tolerance for which the run was chosen


@dataclass(frozen=True)
class Confirmation:
    # How the runs have landed that were predicted to violate the limit, and to stay within it.
    violating: SideRecord
    within: SideRecord
    # The normal scores of the runs that would complete the confirmation, and the side of each.
    runs: Floats
    sides: list[bool]

    @classmethod
    def needless(cls, inputs: int) -> "Confirmation":
        return cls(SideRecord([]), SideRecord([]), np.empty((0, inputs)), [])


def outcomes(event: Event, predictions: Sequence[Prediction]) -> list[tuple[Prediction, bool]]:
    """Pair each prediction with whether its run bore it out. Those with no result are left out."""
    pairs = []
    for prediction in predictions:
        margins = event.margins[(event.runs.tried_x == prediction.x).all(axis=1)]
        if len(margins := margins[~np.isnan(margins)]):
            pairs.append((prediction, bool(margins[-1] > 0) == prediction.violates))
    return pairs


def confirm(
    event: Event,
    fit: tuple[Margin, SampledProbability],
    predictions: Sequence[Prediction],
    tolerance: float,
    rng: np.random.Generator,
) -> Confirmation:
    """Judge the confirming runs so far, and choose those that are still needed."""
    (margin, sampled), runs = fit, event.runs
    # A run says nothing of a boundary that has since moved, or of a finer tolerance than its own.
    relevant = [
        (prediction.violates, is_hit)
        for prediction, is_hit in outcomes(event, predictions)
        if prediction.tolerance <= tolerance
        and abs(prediction.probability - sampled.value) <= tolerance * sampled.value
    ]
    records, queues = [], []
    for side in (True, False):
        records.append(SideRecord([is_hit for violates, is_hit in relevant if violates == side]))
        if needed := records[-1].runs_needed if sampled.value else 0:
            u = runs.new(shell_points(margin, sampled, side, tolerance, runs.inputs.d, rng))
            queues += [(place, side, point) for place, point in enumerate(u[:needed])]
    queues.sort(key=lambda entry: entry[0])
    points = np.reshape([point for _, _, point in queues], (-1, runs.inputs.d))
    return Confirmation(records[0], records[1], points, [side for _, side, _ in queues])
