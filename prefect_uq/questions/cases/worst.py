"""Which end of an output is the bad one, and which cases reach it."""

from typing import NamedTuple

import numpy as np

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.store.cases import EXTREMES, GREATEST, LEAST
from prefect_uq.study.model import Study


class Worst(NamedTuple):
    extreme: str
    # The limit that tells.
    limit: str


def worst_of(study: Study, output: str) -> Worst | None:
    """Return None unless the study limits the output, by `above` or `below`, on one side only."""
    sides: dict[str, str] = {}
    for name, limit in study.probabilities.items():
        if limit.output == output:
            sides.setdefault(GREATEST if limit.sign > 0 else LEAST, name)
    return Worst(*sides.popitem()) if len(sides) == 1 else None


def governing_cases(snapshot: Snapshot, output: str, extreme: str) -> tuple[dict[str, int], int]:
    """Count for each case the samples in which it reaches an extreme, and all the samples.

    An array is judged by its own greatest or least element. Cases that tie all count.
    """
    y, choose = snapshot.training.typical(output), EXTREMES[extreme]
    size = snapshot.meta.outputs[output].size
    by_case = choose(y.reshape(len(y), len(snapshot.cases), size), axis=2)
    counts = np.sum(by_case == choose(by_case, axis=1, keepdims=True), axis=0).tolist()
    ranked = sorted(zip(snapshot.cases, counts, strict=True), key=lambda item: -item[1])
    return {case: samples for case, samples in ranked if samples}, len(y)
