"""One check of the study's limits: estimate each probability, and choose the next runs."""

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from prefect_uq.analysis.training import read_training
from prefect_uq.cores import in_parallel
from prefect_uq.questions.probabilities.estimate import estimate_limit
from prefect_uq.questions.probabilities.limit_runs import LimitRuns
from prefect_uq.questions.probabilities.next_runs import batch_size, choose_runs
from prefect_uq.questions.probabilities.stop import stall_reason
from prefect_uq.questions.probabilities.stored import (
    GROUP,
    StoredProbability,
    earlier_errors,
    to_dataset,
)
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study


def check_limits(study: Study, inputs: Inputs, store: Store, workers: int | None) -> xr.Dataset:
    """Return the group to store. A limit on an output that the simulator lacks is left out."""
    limits = {k: v for k, v in study.probabilities.items() if v.output in store.outputs}
    stop, tolerance = study.stop, study.stop.probability_error
    done, earlier = store.count(DONE), store.results.dataset(GROUP)
    runs = LimitRuns(store, inputs, read_training(store, inputs))
    with threadpool_limits(1), np.errstate(all="ignore"):
        estimates = in_parallel(lambda one: estimate_limit(runs, one, tolerance), limits.values())
        probabilities, pursued = {}, []
        for (name, limit), estimate in zip(limits.items(), estimates, strict=True):
            reason = None
            if tolerance and not estimate.has_converged(tolerance):
                history = earlier_errors(earlier, name, limit, done)
                reason = stall_reason(estimate, runs, stop, done, history)
                if not (reason and stop.on_stall):
                    pursued.append((limit, estimate))
            probabilities[name] = StoredProbability(
                value=estimate.value,
                low=estimate.low,
                high=estimate.high,
                violations=estimate.violations,
                is_searched=estimate.is_searched,
                is_noisy=estimate.is_noisy and estimate.has_scatter,
                stall_code=reason.code if reason else "",
            )
        next_runs = choose_runs(runs, pursued, tolerance or 1, batch_size(done, workers))
    dataset = to_dataset(probabilities, limits, next_runs, done, earlier)
    errors = {k: one.fit_error for k, one in zip(limits, estimates, strict=True) if one.fit_error}
    if errors:
        dataset = dataset.assign_attrs(fit_errors=errors)
    return dataset.assign_attrs(failed_near_limits=list(runs.failures_near_limits or ()))
