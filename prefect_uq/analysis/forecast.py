"""How far a campaign is from its targets, and how many more runs they may take."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from prefect_uq.analysis.datasets import diagnosis_of
from prefect_uq.analysis.probabilities import from_dataset
from prefect_uq.analysis.stopping import criteria
from prefect_uq.arrays import Floats
from prefect_uq.study.model import Study
from prefect_uq.study.settings import Stop

# Errors fall as a power of the runs, between these two in most campaigns of benchmarks/rough.py.
# The rate seen so far says too little of the rate to come: a surrogate can find its form at once.
FASTEST_FALL, _SLOWEST_FALL = 3.0, 0.45
# One check's error may lie this factor off its trend.
_SCATTER = 1.25
# A forecast needs this many checks, and is left out if its upper end is this many times its lower.
_FEWEST_CHECKS, _WIDEST_RANGE = 3, 8.0


@dataclass(frozen=True)
class Standing:
    """The last check's worst error against its target, and the runs in all that it may take."""

    runs: int
    criterion: str
    output: str
    error: float
    target: float
    runs_in_all: tuple[int, int] | None

    def __str__(self) -> str:
        if not np.isfinite(self.error):
            return f"no {self.criterion} for {self.output} yet"
        text = f"{self.criterion} of {self.output} is {self.error:.3g}, target {self.target:g}"
        if self.runs_in_all:
            text += "; likely to take {:,} to {:,} runs in all".format(*self.runs_in_all)
        return text


def standing(
    history: xr.Dataset | None, sensitivity: Mapping[str, xr.Dataset], stop: Stop
) -> Standing | None:
    if history is None or "runs" not in history:
        return None
    runs, options = history["runs"].values, []
    for output in history["output"].values:
        diagnosis = diagnosis_of(sensitivity.get(output, xr.Dataset()))
        for criterion, target in criteria(stop, output).items():
            errors = history[criterion].sel(output=output).values
            # These errors follow no power law.
            has_floor = (
                diagnosis.long_tail or diagnosis.failure_allowance or diagnosis.estimate_allowance
            )
            has_floor = has_floor or (criterion == "cv_error" and diagnosis.noise_in_error)
            needed = None if has_floor else runs_in_all(runs, errors, target)
            options.append(Standing(int(runs[-1]), criterion, output, errors[-1], target, needed))
    return _worst(options)


def overall_standing(
    history: xr.Dataset | None,
    sensitivity: Mapping[str, xr.Dataset],
    probabilities: xr.Dataset | None,
    study: Study,
) -> Standing | None:
    """Return the furthest from its target among the outputs' errors and the probabilities'."""
    options = list(filter(None, [standing(history, sensitivity, study.stop)]))
    if probabilities is not None and (target := study.stop.probability_error):
        runs = int(probabilities["runs"].values[-1])
        for name, found in from_dataset(probabilities, study.probabilities).items():
            options.append(Standing(runs, "probability_error", name, found.error, target, None))
    return _worst(options)


def _worst(options: list[Standing]) -> Standing | None:
    return max(options, key=lambda o: np.nan_to_num(o.error / o.target, nan=-1), default=None)


def runs_in_all(runs: Floats, errors: Floats, target: float) -> tuple[int, int] | None:
    """Return a range that mostly holds the runs at which the target is met, or nothing."""
    recent = errors[2 * runs >= runs[-1]]
    if len(runs) < _FEWEST_CHECKS or not target < errors[-1] <= recent[0]:
        return None
    excess = np.log(errors[-1] / target)
    least = max(excess - np.log(_SCATTER) * 2, 0) / FASTEST_FALL
    most = (excess + np.log(_SCATTER)) / _SLOWEST_FALL
    if most - least > np.log(_WIDEST_RANGE):
        return None
    fewest = _rounded(runs[-1] * np.exp(least) + 1, np.floor, runs[-1])
    return fewest, _rounded(runs[-1] * np.exp(most), np.ceil, 0)


def _rounded(runs: float, direction: np.ufunc, least: int) -> int:
    """Keep two digits."""
    unit = 10 ** max(int(np.log10(runs)) - 1, 0)
    return int(max(direction(runs / unit) * unit, least))
