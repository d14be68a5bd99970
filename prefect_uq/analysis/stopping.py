"""When a campaign has converged, stalled or failed."""

import numpy as np
import xarray as xr

from prefect_uq.analysis.unseen import awaits_a_value
from prefect_uq.arrays import Floats
from prefect_uq.store.runs import FAILED, PENDING, PLANNED
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.settings import Stop
from prefect_uq.surrogates.lookup import LOOKUP

FIRST_RUNS = 8
_RUNS_FOR_A_SHARE = 24
_STALL_RUNS, _STALL_RUNS_PER_INPUT, _STALL_SLOPE = 160, 20, -0.1
_STALL_RUNS_PER_VALUE = 4


def criteria(stop: Stop) -> dict[str, float]:
    given = {"cv_error": stop.cv_error, "index_error": stop.index_error}
    return {name: target for name, target in given.items() if target is not None}


def unmet(store: Store, stop: Stop) -> list[tuple[str, str]]:
    """Return each (output, criterion) that the last check did not meet."""
    history, missed = store.results.history, []
    assert history is not None
    for name, layout in store.outputs.items():
        found = store.results.sensitivity(name)
        if found is None or found.attrs["constant_elements"] < layout.size:
            last = history.sel(output=name).isel(check=-1)
            missed += [(name, key) for key, most in criteria(stop).items() if not last[key] <= most]
    return missed


def has_run_everything(history: xr.Dataset) -> bool:
    """Tell whether more runs could only repeat stored ones, with the same results."""
    return "surrogate" in history and set(history["surrogate"].values[-1]) - {""} == {LOOKUP}


def has_stalled(store: Store, missed: list[tuple[str, str]], inputs: Inputs) -> bool:
    """Tell whether every missed error has stayed level while the runs at least trebled."""
    history = store.results.history
    assert history is not None
    if has_run_everything(history):
        return True
    # A rare value's first few runs cannot be predicted, and keep the error level meanwhile.
    if awaits_a_value(store, inputs, _STALL_RUNS_PER_VALUE):
        return False
    runs = history["runs"].values
    early = np.flatnonzero(3 * runs <= runs[-1])
    if runs[-1] < max(_STALL_RUNS, _STALL_RUNS_PER_INPUT * inputs.d) or not len(early):
        return False
    window = history.isel(check=slice(early[-1], None))
    # An interval as wide as [0, 1] cannot show progress, so cv_error must be level too.
    return all(
        _is_level(window["runs"].values, window[error].sel(output=name).values)
        for name, criterion in missed
        for error in {criterion, "cv_error"}
    )


def _is_level(runs: Floats, errors: Floats) -> bool:
    known = np.isfinite(errors)
    if not known.all():
        return not known[-1] and not known[0]
    slope = np.polyfit(np.log(runs), np.log(errors + 1e-300), 1)[0]
    return bool(slope > _STALL_SLOPE and errors[-1] > 0.8 * errors[:-1].min())


def failure_stop(store: Store, stop: Stop) -> str | None:
    """Say why failures end the campaign, if they do.

    Only the runs before the first unfinished one count: quick crashes must not outvote slow
    successes that are still under way.
    """
    status = np.concatenate([table.status for table in store.paid_tables])
    status = status[status != PLANNED]
    waiting = status == PENDING
    complete = not waiting.any()
    finished = status if complete else status[: waiting.argmax()]
    failed = int(np.count_nonzero(finished == FAILED))
    if failed == 0:
        return None
    tolerant = stop.max_failed_share == 1
    if failed == len(finished) and (complete or (failed >= FIRST_RUNS and not tolerant)):
        return f"the first {failed} runs all failed" if failed > 1 else "the only run failed"
    enough = complete or len(finished) >= _RUNS_FOR_A_SHARE
    if enough and failed > stop.max_failed_share * len(finished):
        return (
            f"{failed:,} of the first {len(finished):,} runs failed, "
            f"more than stop.max_failed_share = {stop.max_failed_share:g}"
        )
    return None
