"""How far the indices are from their targets, and how many runs they may take in all."""

import numpy as np

from prefect_uq.analysis.criteria import (
    FASTEST_RATE,
    SLOWEST_RATE,
    CriterionStatus,
    furthest_from_target,
)
from prefect_uq.arrays import Floats
from prefect_uq.questions.indices.findings import Diagnosis
from prefect_uq.questions.indices.stop import targets_of
from prefect_uq.questions.indices.stored import StoredIndices
from prefect_uq.study.settings import Stop

# One estimate of the error may lie this factor above or below its trend.
_SCATTER = 1.25
# A forecast needs at least this many estimates of the error.
_MIN_CHECKS = 3
# A forecast is left out if its upper end is more than this multiple of its lower end.
_MAX_RANGE_RATIO = 8.0


def worst_status(stored: StoredIndices, stop: Stop) -> CriterionStatus | None:
    """Return the error, among all outputs and criteria, that is furthest from its target."""
    if "runs" not in (history := stored.history):
        return None
    runs, diagnoses, statuses = history["runs"].values, stored.diagnoses, []
    for output in history["output"].values:
        for criterion, target in targets_of(stop, output).items():
            errors = history[criterion].sel(output=output).values
            is_regular = _follows_a_power_law(diagnoses.get(output, Diagnosis()), criterion)
            forecast = forecast_total_runs(runs, errors, target) if is_regular else None
            statuses.append(
                CriterionStatus(int(runs[-1]), criterion, output, errors[-1], target, forecast)
            )
    return furthest_from_target(statuses)


def _follows_a_power_law(diagnosis: Diagnosis, criterion: str) -> bool:
    """Tell whether an error is free of the parts that more runs shrink unevenly or not at all."""
    return not (
        diagnosis.long_tail
        or diagnosis.failure_allowance
        or diagnosis.estimate_allowance
        or (criterion == "cv_error" and diagnosis.noise_in_error)
    )


def forecast_total_runs(runs: Floats, errors: Floats, target: float) -> tuple[int, int] | None:
    """Return a range for the number of runs at which the error meets its target, or None.

    The last error is extrapolated at the fastest and slowest usual rates. The rate seen so far is
    not used, since a surrogate's error can drop suddenly once it has found the function's form.
    """
    recent = errors[2 * runs >= runs[-1]]
    if len(runs) < _MIN_CHECKS or not target < errors[-1] <= recent[0]:
        return None
    excess = np.log(errors[-1] / target)
    least = max(excess - np.log(_SCATTER) * 2, 0) / FASTEST_RATE
    most = (excess + np.log(_SCATTER)) / SLOWEST_RATE
    if most - least > np.log(_MAX_RANGE_RATIO):
        return None
    fewest = _rounded(runs[-1] * np.exp(least) + 1, np.floor, runs[-1])
    return fewest, _rounded(runs[-1] * np.exp(most), np.ceil, 0)


def _rounded(runs: float, direction: np.ufunc, minimum: int) -> int:
    """Round up or down to two significant digits, but not below `minimum`."""
    unit = 10 ** max(int(np.log10(runs)) - 1, 0)
    return int(max(direction(runs / unit) * unit, minimum))
