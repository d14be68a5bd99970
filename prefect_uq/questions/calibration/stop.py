"""When the posterior has converged, and when more runs would not make it surer."""

from dataclasses import replace

import numpy as np

from prefect_uq.analysis.criteria import PlateauTest
from prefect_uq.questions.calibration.runs import POSTERIOR, has_purpose
from prefect_uq.questions.calibration.stored import Accuracy, StoredCalibration
from prefect_uq.questions.protocol import CONVERGED, NEEDS_RUNS, OUT_OF_BUDGET, Budget, Verdict
from prefect_uq.store.metadata import Reason, State
from prefect_uq.store.runs import DONE, FAILED
from prefect_uq.store.store import Store
from prefect_uq.study.settings import Stop

# An error counts as stalled if it has hardly fallen while the runs doubled.
_STALL_TEST = PlateauTest(growth=2, min_slope=-0.2, min_share_of_best=0.8)
# That test is not applied before there are this many runs.
_MIN_RUNS_TO_STALL = 256
# The posterior is given up if, of this many of the latest runs aimed at it...
_LATEST_RUNS = 32
# ...this share has failed.
_MAX_FAILED_SHARE = 0.9
# The design is grown for this many checks, at most, to get runs that give the measured outputs.
_MAX_CHECKS_WITHOUT_POSTERIOR = 6

UNFIT_MEASUREMENTS = Reason(
    "unfit_measurements",
    "Not calibrated after {runs}, since the measurements do not fit the simulator's outputs",
    "Correct the study, and run again. No run is lost.",
)
TOO_FEW_RUNS = Reason(
    "too_few_runs",
    "Not calibrated after {runs}, since too few of them give every measured output",
    "If an output is a formula, check that it has a value where it was measured.",
)
NO_EMULATOR = Reason(
    "no_emulator",
    "Not calibrated after {runs}, since the surrogate of a measured output could not be computed",
    "Check the runs and the measurements for extreme values.",
)
FAILURES = Reason(
    "failures_in_posterior",
    "Not converged after {runs}, since the simulator fails at the inputs that fit the data",
    "Repair it there and use `prefect-uq retry`, or keep the inputs out of that region.",
)
NOISE = Reason(
    "posterior_noise",
    "Not converged after {runs}, since the simulator is too noisy for stop.posterior_error",
    "Average more within each run, accept a larger stop.posterior_error, or set stop.on_stall = "
    "false to go on regardless.",
)
ERROR_PLATEAU = Reason(
    "posterior_plateau",
    "Not converged, and the posterior's error stopped falling after {runs}",
    "The outputs may be too rough for a surrogate to follow within the measurements' noise. Check "
    "that noise, accept a larger stop.posterior_error, or set stop.on_stall = false to go on.",
)
NO_USEFUL_RUN = Reason(
    "no_useful_run",
    "Not converged after {runs}, since no untried point would make the posterior surer",
    "Accept a larger stop.posterior_error.",
)
UNTESTED = Reason(
    "untested_posterior", "Out of budget after {runs}, before fresh runs could test the posterior"
)
UNTESTED_PROBABILITIES = Reason(
    "untested_probabilities",
    "Out of budget after {runs}, before fresh runs could confirm the probabilities after the data",
)
_BY_CODE = {
    reason.code: reason
    for reason in (UNFIT_MEASUREMENTS, TOO_FEW_RUNS, NO_EMULATOR, FAILURES, NOISE, ERROR_PLATEAU)
}


def has_converged(accuracy: Accuracy | None, tolerance: float) -> bool:
    return accuracy is not None and accuracy.held_out is not None and accuracy.error <= tolerance


def verdict(stored: StoredCalibration, stop: Stop, budget: Budget) -> Verdict:
    found, tolerance = stored.findings, stop.posterior_error
    if wants_more_design(stored):
        return NEEDS_RUNS if budget.design_can_grow else OUT_OF_BUDGET
    if reason := _BY_CODE.get(found.stall_code):
        advice = f"{found.stall_detail} {reason.advice}".strip()
        return Verdict(State.STALLED, replace(reason, advice=advice))
    if not tolerance:
        return CONVERGED
    if has_converged(found.accuracy, tolerance):
        if stored.next_runs is None:
            return CONVERGED
        is_out = budget.runs_left <= 0
        return Verdict(State.BUDGET_EXHAUSTED, UNTESTED_PROBABILITIES) if is_out else NEEDS_RUNS
    if stored.next_runs is None:
        return Verdict(State.STALLED, NO_USEFUL_RUN)
    if budget.runs_left > 0:
        return NEEDS_RUNS
    is_only_untested = found.accuracy and found.accuracy.error <= tolerance
    return Verdict(State.BUDGET_EXHAUSTED, UNTESTED) if is_only_untested else OUT_OF_BUDGET


def wants_more_design(stored: StoredCalibration) -> bool:
    """Tell whether there are too few runs for any posterior, and more are worth trying."""
    checks = np.count_nonzero(np.isnan(stored.history[1]))
    is_short = stored.findings.stall_code == TOO_FEW_RUNS.code
    return bool(is_short and checks < _MAX_CHECKS_WITHOUT_POSTERIOR)


def stall_reason(stored: StoredCalibration, store: Store, is_noisy: bool) -> Reason | None:
    """Say why more runs would not bring the posterior's error down, if they would not."""
    table = store.aimed
    ended = np.flatnonzero(table.status >= DONE)
    latest = ended[has_purpose(store, table.first + ended, POSTERIOR)][-_LATEST_RUNS:]
    if np.count_nonzero(table.status[latest] == FAILED) >= _MAX_FAILED_SHARE * _LATEST_RUNS:
        return FAILURES
    runs, errors = stored.history
    if runs[-1] >= _MIN_RUNS_TO_STALL and _STALL_TEST.holds(runs, errors):
        return NOISE if is_noisy else ERROR_PLATEAU
    return None
