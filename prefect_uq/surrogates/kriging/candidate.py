"""Kriging as a candidate in model selection, cross-validated together with its tuning."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from prefect_uq.arrays import Bools
from prefect_uq.surrogates.base import Candidate, Data, Fit, fit_on_rows
from prefect_uq.surrogates.kriging.hyperparameters import Hyperparameters
from prefect_uq.surrogates.kriging.model import Kriging
from prefect_uq.surrogates.kriging.tuning import MAX_TUNING_RUNS, refine, search, search_runs
from prefect_uq.surrogates.warp import Warp

# Kriging is fitted to at most this many runs, since its cost grows as their cube.
_MAX_RUNS = 2048
# A product kernel costs one exponential for each input, so it uses at most this many inputs.
MAX_PRODUCT_INPUTS = 20


@dataclass(frozen=True)
class KrigingCandidate(Candidate):
    """Kriging's hyperparameters, as tuned on all runs and as tuned without each split.

    Each split is predicted with its own entry of `without_split`, so that the held-out error does
    not benefit from tuning on the held-out runs.

    If `clear_of` is "floor" or "ceiling", the runs at the output's lowest or highest value are left
    out. The model then follows the smooth response, and is clipped at that value afterwards.
    """

    kind = "kriging"

    hyperparameters: Hyperparameters
    without_split: tuple[Hyperparameters, ...] = ()
    clear_of: str | None = None
    tuned_on: int = 0  # the number of runs at the last tuning

    def _training_rows(self, data: Data) -> Bools:
        rows = rows_clear_of(self.clear_of, data)
        return rows & (np.cumsum(rows) <= _MAX_RUNS)

    def retuned(self, data: Data) -> "KrigingCandidate":
        data = data.take(self._training_rows(data))
        # Tuning uses only the first runs, and leaving out a split removes at most half of them.
        # From this size on, new runs would therefore not change the result.
        if self.tuned_on >= 2 * MAX_TUNING_RUNS:
            return self
        tuned = self.hyperparameters.covering(data.y)
        if self.tuned_on < MAX_TUNING_RUNS:
            tuned = refine(data, tuned)
        splits = data.splits(_tuning_split_count(data))
        without_split = tuple(refine(data.take(~split), tuned) for split in splits)
        return replace(self, hyperparameters=tuned, without_split=without_split, tuned_on=len(data))

    def build(self, data: Data) -> Fit:
        return fit_on_rows(self._training_rows(data), data, self._fit)

    def _fit(self, data: Data) -> Fit:
        model, held_out = Kriging(data, self.hyperparameters.covering(data.y)), data.y.copy()
        splits = data.splits(len(self.without_split))
        for split, tuned in zip(splits, self.without_split, strict=True):
            held_out[split] = Kriging(data, tuned.covering(data.y)).held_out(data.folds)[split]
        return Fit(self.kind, model, held_out, model.refits(data.splits()))

    def to_json(self) -> dict[str, Any]:
        return {
            "settings": self.hyperparameters.to_json(),
            "blind": [tuned.to_json() for tuned in self.without_split],
            "clear_of": self.clear_of,
            "tuned_on": self.tuned_on,
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        tuned = Hyperparameters.from_json(stored["settings"])
        without_split = tuple(map(Hyperparameters.from_json, stored["blind"]))
        return cls(tuned, without_split, stored["clear_of"], stored["tuned_on"])


def _tuning_split_count(data: Data) -> int:
    """Return into how many splits the runs are divided, to tune again without each.

    With few runs, tuning needs most of them, so the splits are many and small. With many runs,
    half of them are enough and are much cheaper to tune on, so there are only two splits.
    """
    return min(data.split_count, 8 if len(data) <= 64 else 4 if len(data) <= 192 else 2)


def rows_clear_of(end: str | None, data: Data) -> Bools:
    """Return a mask of the runs above the output's "floor" or below its "ceiling", or of all."""
    if end is None:
        return np.ones(len(data), bool)
    y = data.y[:, 0]
    return y != (y.min() if end == "floor" else y.max())


def shortlist(data: Data, important_inputs: Sequence[int]) -> list[Hyperparameters]:
    """Return the hyperparameters that are worth cross-validating as candidates.

    `important_inputs` lists the inputs that seem to matter, the most important first. It is used
    only when there are too many inputs for a product kernel.
    """
    data = search_runs(data)
    warp = Warp.spanning(data.y)
    if data.space.d <= MAX_PRODUCT_INPUTS:
        return search(data, ["product", "radial"], warp)
    if not important_inputs:
        return search(data, ["radial"], warp)
    inputs = tuple(sorted(important_inputs[:MAX_PRODUCT_INPUTS]))
    return search(data, ["product", "radial"], warp, inputs)
