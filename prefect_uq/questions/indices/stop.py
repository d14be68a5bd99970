"""When the indices have converged, and when more runs would not help them."""

import xarray as xr

from prefect_uq.analysis.criteria import PlateauTest, runs_below_minimum
from prefect_uq.questions.indices.findings import Diagnosis
from prefect_uq.questions.indices.stored import StoredIndices, diagnosis_of
from prefect_uq.questions.indices.untried_values import lacks_a_likely_value
from prefect_uq.questions.protocol import CONVERGED, NEEDS_RUNS, OUT_OF_BUDGET, Budget, Verdict
from prefect_uq.store.metadata import Reason, State
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study
from prefect_uq.study.settings import Stop

# An error counts as stalled if it has hardly fallen while the runs grew fourfold.
_STALL_TEST = PlateauTest(growth=4, min_slope=-0.1, min_share_of_best=0.8)
# That test is not applied before there are this many runs...
_MIN_RUNS_TO_STALL = 256
# ...and this many for each input...
_MIN_RUNS_TO_STALL_PER_INPUT = 20
# ...and this many at each likely value of a discrete input. A value's first few runs cannot be
# predicted, and keep the error from falling meanwhile.
_MIN_RUNS_TO_STALL_PER_VALUE = 4
# A few repeated runs cost little, so noise is suspected on much weaker evidence than a stall needs.
_NOISE_TEST = PlateauTest(growth=2, min_slope=-0.25, min_share_of_best=0)
# Noise is not suspected before there are this many runs.
_MIN_RUNS_TO_SUSPECT_NOISE = 80
# A cv_error below this comes from a solver's last digits, and is not worth testing for noise.
_MIN_NOISE_ERROR = 1e-4
# Noise stays the same whichever fold is left out, while an error from too few runs changes. So
# noise is suspected early only if leaving out another fold changes less than this share of the
# squared error.
_MAX_SHARE_MOVED_BY_REFITS = 0.2
# With this many runs, the noise has been measured well enough to stop the campaign for it.
_MIN_RUNS_TO_STOP_ON_NOISE = 160

EVERY_COMBINATION_RUN = Reason(
    "every_combination_run",
    "Stopped after {runs}, which cover every combination of inputs",
    "The indices come from the runs themselves, and more runs would only repeat them. "
    "Judge such a study by stop.index_error alone.",
)
NOISE = Reason(
    "noise",
    "Not converged after {runs}, and the simulator's noise keeps cv_error above its target",
    "Repeated runs differ, and no surrogate can predict that. The indices still converge: set "
    "stop.index_error in place of stop.cv_error, and run again. No run is lost.",
)
FAILING_REGION = Reason(
    "failing_region",
    "Not converged after {runs}, since no run can tell what happens where runs fail",
    "The rest meets the target. Repair the simulator there and use `prefect-uq retry`, or "
    "start a study whose inputs keep out of that region.",
)
ESTIMATED_INPUTS = Reason(
    "estimated_inputs",
    "Not converged after {runs}, since the inputs' distributions are only estimates",
    "The rest meets the target. If you know an input's distribution, remove its "
    "estimated_from in the study. Use `prefect-uq revise` if you also correct it.",
)
UNRESOLVED_SHAPLEY = Reason(
    "unresolved_shapley",
    "Not converged after {runs}, since the target is finer than the Shapley effects are resolved",
    "The surrogate meets it, so more runs would not help. Accept a larger index_error, or remove "
    "sensitivity.shapley, which makes them count towards it.",
)
CONTRADICTED = Reason(
    "contradicted",
    "Not converged after {runs}, since aimed runs contradict the statistics and indices",
    "The design has missed the inputs at which an output changes. Raise stop.max_runs and "
    "stop.min_runs until it has runs there, or give that output no target in stop.outputs.",
)
ERROR_PLATEAU = Reason(
    "error_plateau",
    "Not converged, and the error stopped falling after {runs}",
    "The output may be too rough for a surrogate, or the target finer than a check resolves. "
    "Accept a larger error, or set stop.on_stall = false to go on regardless.",
)
BELOW_MIN_RUNS = Reason("below_min_runs", "Out of budget after {runs}, short of stop.min_runs")
TOO_FEW_INDEPENDENT_RUNS = Reason(
    "too_few_independent_runs",
    "Out of budget after {runs}, too few of them independent to judge by",
)
UNTRIED_VALUES = Reason(
    "untried_values", "Out of budget after {runs}, with values of an input still untried"
)


def verdict(study: Study, inputs: Inputs, store: Store, budget: Budget) -> Verdict:
    stored, stop = StoredIndices.read(store), study.stop
    unmet = unmet_criteria(stored, stop)
    lack = _lack_of_runs(stored, store, inputs, stop, has_unmet=bool(unmet))
    if not unmet and not lack:
        return CONVERGED
    if not budget.design_can_grow:
        if lack is CONTRADICTED:
            return Verdict(State.BUDGET_EXHAUSTED, lack)
        errors_are_small = all(
            stored.last_error(name, key) <= targets_of(stop, name)[key] for name, key in unmet
        )
        return Verdict(State.BUDGET_EXHAUSTED, lack) if errors_are_small else OUT_OF_BUDGET
    may_stall = stop.on_stall and study.sensitivity.method != "direct"
    if may_stall and (reason := _stall_reason(stored, unmet, store, inputs, stop)):
        return Verdict(State.STALLED, reason)
    return NEEDS_RUNS


def targets_of(stop: Stop, output: str) -> dict[str, float]:
    """Return an output's targets by criterion. Its own entry, even if empty, overrides [stop]."""
    own = stop.outputs.get(output, stop)
    given = {"cv_error": own.cv_error, "index_error": own.index_error}
    return {name: target for name, target in given.items() if target is not None}


def unmet_criteria(stored: StoredIndices, stop: Stop) -> list[tuple[str, str]]:
    """Return each (output, criterion) whose target the latest results do not meet.

    A constant output has no criteria. An error measured on too few independent runs meets none,
    and nor does an output, constant or not, that aimed runs contradict.
    """
    unmet = []
    for name, dataset in stored.by_output.items():
        diagnosis = diagnosis_of(dataset)
        if diagnosis.contradicting_runs:
            unmet += [(name, criterion) for criterion in targets_of(stop, name)]
        elif diagnosis.constant_elements < dataset["mean"].size:
            unmet += [
                (name, criterion)
                for criterion, target in targets_of(stop, name).items()
                if diagnosis.too_few_draws or not stored.last_error(name, criterion) <= target
            ]
    return unmet


def _lack_of_runs(
    stored: StoredIndices, store: Store, inputs: Inputs, stop: Stop, has_unmet: bool
) -> Reason | None:
    """Say why the campaign needs more runs however small its errors are, if it does."""
    if runs_below_minimum(store, stop):
        return BELOW_MIN_RUNS
    if any(one.contradicting_runs and targets_of(stop, k) for k, one in stored.diagnoses.items()):
        return CONTRADICTED
    diagnoses = stored.diagnoses.values()
    if has_unmet and any(diagnosis.too_few_draws for diagnosis in diagnoses):
        return TOO_FEW_INDEPENDENT_RUNS
    # A revised study may set no criterion for the indices. If the runs carried over from before the
    # revision cannot give its statistics, it must still sample its own inputs once.
    has_only_carried_runs = store.carried.exists and not store.latin.released
    is_doubtful = any(diagnosis.problem or diagnosis.too_few_draws for diagnosis in diagnoses)
    if stop.aims_runs and has_only_carried_runs and is_doubtful:
        return TOO_FEW_INDEPENDENT_RUNS
    # A study that asks only for probabilities or a posterior aims its own runs at what matters.
    has_criteria = stop.cv_error or stop.index_error or stop.outputs
    return UNTRIED_VALUES if has_criteria and lacks_a_likely_value(store, inputs) else None


def _stall_reason(
    stored: StoredIndices, unmet: list[tuple[str, str]], store: Store, inputs: Inputs, stop: Stop
) -> Reason | None:
    """Return the first unmet criterion's reason, if more runs would help none of them."""
    if stored.covers_every_combination:
        return EVERY_COMBINATION_RUN
    reasons = [
        _why_unreachable(stored, name, criterion, stop, inputs.d) for name, criterion in unmet
    ]
    if not reasons or not all(reasons) or runs_below_minimum(store, stop):
        return None
    return None if lacks_a_likely_value(store, inputs, _MIN_RUNS_TO_STALL_PER_VALUE) else reasons[0]


def _why_unreachable(
    stored: StoredIndices, output: str, criterion: str, stop: Stop, input_count: int
) -> Reason | None:
    """Say why more runs would not bring one error down to its target, if they would not."""
    history, dataset = stored.history.sel(output=output), stored.by_output[output]
    diagnosis, runs = diagnosis_of(dataset), history["runs"].values
    if diagnosis.contradicting_runs:
        # The design is not grown if the whole budget is unlikely to give it a run at such inputs.
        return CONTRADICTED if diagnosis.contradicted_probability * stop.max_runs < 1 else None
    target = targets_of(stop, output)[criterion]
    has_noise = criterion == "cv_error" and "noise" in dataset
    if criterion == "index_error":
        # More runs do not shrink these two parts of an interval.
        for allowance, reason in (
            (diagnosis.failure_allowance, FAILING_REGION),
            (diagnosis.estimate_allowance, ESTIMATED_INPUTS),
        ):
            if allowance > target / 2 and history[criterion].values[-1] - allowance <= target:
                return reason
        if diagnosis.is_unresolved:
            return UNRESOLVED_SHAPLEY
        # With noise or a long tail the intervals narrow slowly and unevenly, but they do narrow.
        if diagnosis.noise_in_error or diagnosis.long_tail:
            return None
    if has_noise and runs[-1] >= _MIN_RUNS_TO_STOP_ON_NOISE and dataset["noise_low"] > target**2:
        return NOISE
    if runs[-1] < max(_MIN_RUNS_TO_STALL, _MIN_RUNS_TO_STALL_PER_INPUT * input_count):
        return None
    # An interval as wide as [0, 1] cannot show progress, so cv_error must have stopped falling too.
    is_flat = all(_STALL_TEST.holds(runs, history[key].values) for key in {criterion, "cv_error"})
    awaits_noise_test = not diagnosis.repeated_points and may_be_noise(history, diagnosis)
    if not is_flat or awaits_noise_test:
        return None
    return NOISE if has_noise and dataset["noise"] > target**2 else ERROR_PLATEAU


def may_be_noise(history: xr.Dataset, diagnosis: Diagnosis) -> bool:
    """Tell from one output's history whether its cv_error has levelled off as if by noise."""
    runs, errors = history["runs"].values, history["cv_error"].values
    is_steady = diagnosis.moved_by_refits < _MAX_SHARE_MOVED_BY_REFITS
    return (
        runs[-1] >= _MIN_RUNS_TO_SUSPECT_NOISE
        and errors[-1] > _MIN_NOISE_ERROR
        and (is_steady or runs[-1] >= _MIN_RUNS_TO_STALL)
        and _NOISE_TEST.holds(runs, errors)
    )
