"""When a campaign has converged, stalled or failed."""

from collections.abc import Mapping
from enum import Enum, auto

import numpy as np
import xarray as xr

from prefect_uq.analysis.datasets import diagnosis_of
from prefect_uq.analysis.findings import Diagnosis
from prefect_uq.analysis.training import FEWEST_JUDGES
from prefect_uq.analysis.unseen import awaits_a_value
from prefect_uq.arrays import TINY, Floats
from prefect_uq.store.runs import DONE, FAILED, PENDING, PLANNED
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.settings import Stop
from prefect_uq.surrogates.lookup import LOOKUP

# This many failures in a row end a campaign, and a share of failures counts from this many runs.
FIRST_RUNS, _RUNS_FOR_A_SHARE = 8, 24
# An error is level if it falls more slowly than this power of the runs, and is not this far below
# its earlier best. Monte Carlo's own power is -0.5.
_LEVEL_SLOPE, _LEVEL_GAIN = -0.1, 0.8
# A stall needs this many runs, also for each input, and a level error while they grew this much.
_STALL_RUNS, _STALL_RUNS_PER_INPUT, _STALL_GROWTH = 256, 20, 4
_STALL_RUNS_PER_VALUE = 4
# A few repeats cost little, so noise is suspected far sooner than a stall is declared...
_SUSPECT_RUNS, _SUSPECT_GROWTH, _SUSPECT_SLOPE = 80, 2, -0.25
# ...if the error is above a solver's last digits, and refitting moves little of it. An error that
# is only too few runs changes with every fold that is left out.
_LEAST_NOISE, _MOVED_BY_REFITS = 1e-4, 0.2
# With this many runs a noise has been measured well enough to stop on.
_NOISE_RUNS = 160


class Stall(Enum):
    """Why more runs would not meet the criteria."""

    TABULATED = auto()
    NOISE = auto()
    FAILING_REGION = auto()
    ESTIMATED_INPUTS = auto()
    LEVEL = auto()


def criteria(stop: Stop, output: str) -> dict[str, float]:
    """Return an output's targets: its own if it has an entry, even an empty one."""
    own = stop.outputs.get(output, stop)
    given = {"cv_error": own.cv_error, "index_error": own.index_error}
    return {name: target for name, target in given.items() if target is not None}


def unmet_in(
    history: xr.Dataset, sensitivity: Mapping[str, xr.Dataset], stop: Stop
) -> list[tuple[str, str]]:
    """Return each (output, criterion) that the last check did not meet."""
    missed = []
    for name, found in sensitivity.items():
        diagnosis, last = diagnosis_of(found), history.sel(output=name).isel(check=-1)
        if diagnosis.constant_elements < found["mean"].size:
            targets = criteria(stop, name).items()
            missed += [
                (name, k) for k, most in targets if diagnosis.too_few_judges or not last[k] <= most
            ]
    return missed


def unmet(store: Store, stop: Stop) -> list[tuple[str, str]]:
    assert store.results.history is not None
    return unmet_in(store.results.history, store.results.by_output(), stop)


def runs_short(store: Store, stop: Stop) -> int:
    """Return how many more runs `min_runs` asks for. Only a sample of the inputs counts."""
    others = sum(len(table.rows(DONE)) for table in (store.extra, store.carried, store.aimed))
    return max((stop.min_runs or 0) - store.count(DONE) + others, 0)


def has_converged(store: Store, stop: Stop, inputs: Inputs) -> bool:
    awaits_runs = runs_short(store, stop) or awaits_a_value(store, inputs)
    return not (unmet(store, stop) or awaits_runs or _awaits_a_design(store, stop))


def _awaits_a_design(store: Store, stop: Stop) -> bool:
    """A revised study that asks only for probabilities must still sample its own inputs."""
    if not stop.probability_error or not store.carried.exists or store.latin.released:
        return False
    diagnoses = map(diagnosis_of, store.results.by_output().values())
    return any(diagnosis.problem or diagnosis.too_few_judges for diagnosis in diagnoses)


def has_run_everything(history: xr.Dataset) -> bool:
    """Tell whether more runs could only repeat stored ones, with the same results."""
    return "surrogate" in history and set(history["surrogate"].values[-1]) - {""} == {LOOKUP}


def has_stalled(store: Store, stop: Stop, inputs: Inputs) -> bool:
    history = store.results.history
    assert history is not None
    why = why_stalled(history, store.results.by_output(), stop, inputs.d)
    if why is None or why == Stall.TABULATED:
        return why is not None
    # A rare value's first few runs cannot be predicted, and keep the error level meanwhile.
    return not runs_short(store, stop) and not awaits_a_value(store, inputs, _STALL_RUNS_PER_VALUE)


def why_stalled(
    history: xr.Dataset, sensitivity: Mapping[str, xr.Dataset], stop: Stop, d: int
) -> Stall | None:
    """Return the first missed criterion's reason, if every one of them has a reason."""
    if has_run_everything(history):
        return Stall.TABULATED
    reasons = [
        _obstacle(history.sel(output=name), sensitivity[name], key, criteria(stop, name)[key], d)
        for name, key in unmet_in(history, sensitivity, stop)
    ]
    return reasons[0] if reasons and all(reasons) else None


def _obstacle(
    history: xr.Dataset, found: xr.Dataset, criterion: str, target: float, d: int
) -> Stall | None:
    diagnosis, runs = diagnosis_of(found), history["runs"].values
    if criterion == "index_error":
        for allowance, reason in (
            (diagnosis.failure_allowance, Stall.FAILING_REGION),
            (diagnosis.estimate_allowance, Stall.ESTIMATED_INPUTS),
        ):
            if allowance > target / 2 and history[criterion].values[-1] - allowance <= target:
                return reason
        # Both make intervals narrow slowly and unevenly, but they do narrow.
        if diagnosis.noise_in_error or diagnosis.long_tail:
            return None
    elif "noise" in found and runs[-1] >= _NOISE_RUNS and found["noise_low"] > target**2:
        return Stall.NOISE
    if runs[-1] < max(_STALL_RUNS, _STALL_RUNS_PER_INPUT * d):
        return None
    # An interval as wide as [0, 1] cannot show progress, so cv_error must be level too.
    errors = (history[key].values for key in {criterion, "cv_error"})
    level = all(is_level(runs, error, _STALL_GROWTH, _LEVEL_SLOPE, _LEVEL_GAIN) for error in errors)
    awaits_repeats = not diagnosis.repeated_points and may_be_noise(history, diagnosis)
    if not level or awaits_repeats:
        return None
    is_noise = criterion == "cv_error" and "noise" in found and found["noise"] > target**2
    return Stall.NOISE if is_noise else Stall.LEVEL


def may_be_noise(history: xr.Dataset, diagnosis: Diagnosis) -> bool:
    """Tell from one output's history whether its error has levelled off as noise would make it."""
    runs, errors = history["runs"].values, history["cv_error"].values
    return (
        runs[-1] >= _SUSPECT_RUNS
        and errors[-1] > _LEAST_NOISE
        and (diagnosis.moved_by_refits < _MOVED_BY_REFITS or runs[-1] >= _STALL_RUNS)
        and is_level(runs, errors, _SUSPECT_GROWTH, _SUSPECT_SLOPE, 0)
    )


def is_level(runs: Floats, errors: Floats, growth: float, slope: float, gain: float) -> bool:
    """Judge the checks since the runs were fewer by the factor `growth`."""
    if not len(early := np.flatnonzero(growth * runs <= runs[-1])):
        return False
    runs, errors = runs[early[-1] :], errors[early[-1] :]
    if not (known := np.isfinite(errors)).all():
        return not known[-1] and not known[0]
    fitted = np.polyfit(np.log(runs), np.log(errors + TINY), 1)[0]
    return bool(fitted > slope and errors[-1] > gain * errors[:-1].min())


def failure_stop(store: Store, stop: Stop) -> str | None:
    """Say why failures end the campaign, if they do.

    Only the runs before the first unfinished one count: quick crashes must not outvote slow
    successes that are still under way. Runs aimed at a limit have a rule of their own.
    """
    status = np.concatenate([t.status for t in store.paid_tables if t is not store.aimed])
    status = status[status != PLANNED]
    waiting = status == PENDING
    complete = not waiting.any()
    finished = status if complete else status[: waiting.argmax()]
    failed = int(np.count_nonzero(finished == FAILED))
    if failed == 0:
        return None
    if stop.max_failed_share == 1:
        return None
    # Enough runs from elsewhere give results by themselves, and count as successes.
    given = store.count(DONE) - sum(len(table.rows(DONE)) for table in store.paid_tables)
    given = given if given >= FEWEST_JUDGES else 0
    if failed == len(finished) and not given and (complete or failed >= FIRST_RUNS):
        return f"the first {failed} runs all failed" if failed > 1 else "the only run failed"
    enough = complete or len(finished) >= _RUNS_FOR_A_SHARE
    if enough and failed > stop.max_failed_share * (len(finished) + given):
        return (
            f"{failed:,} of the first {len(finished):,} runs failed, "
            f"more than stop.max_failed_share = {stop.max_failed_share:g}"
        )
    return None
