"""One check of the study's limits: estimate each probability, and choose the next runs."""

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from prefect_uq.analysis.training import read_training
from prefect_uq.cores import in_parallel
from prefect_uq.errors import InputError
from prefect_uq.questions.probabilities.estimate import LimitEstimate, estimate_limit
from prefect_uq.questions.probabilities.events import Event
from prefect_uq.questions.probabilities.limit_runs import LimitRuns
from prefect_uq.questions.probabilities.next_runs import choose_runs
from prefect_uq.questions.probabilities.predictions import outcomes
from prefect_uq.questions.probabilities.stop import stall_reason
from prefect_uq.questions.probabilities.stored import (
    GROUP,
    StoredProbability,
    case_numbers,
    earlier_errors,
    read_predictions,
    to_dataset,
)
from prefect_uq.questions.probabilities.stored_profiles import profile_datasets
from prefect_uq.store.metadata import Reason
from prefect_uq.store.runs import DONE, FAILED
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study


def check_limits(
    study: Study, inputs: Inputs, store: Store, workers: int | None
) -> dict[str, xr.Dataset]:
    """Return the groups to store. A limit that names what the runs lack is left out."""
    stop, tolerance = study.stop, study.stop.probability_error
    done, earlier = store.count(DONE), store.results.dataset(GROUP)
    runs = LimitRuns(store, inputs, read_training(store, inputs))
    with threadpool_limits(1), np.errstate(all="ignore"):
        events, refusals = _events(study, runs)
        predictions = {
            name: [one for one, _ in outcomes(event, read_predictions(earlier, name, event.limit))]
            for name, event in events.items()
        }
        found = in_parallel(lambda k: estimate_limit(events[k], tolerance, predictions[k]), events)
        estimates, probabilities, pursued = dict(zip(events, found, strict=True)), {}, {}
        for name, estimate in estimates.items():
            reason = None
            if tolerance and not estimate.has_converged(tolerance):
                history = earlier_errors(earlier, name, estimate.event.limit, done)
                reason = stall_reason(estimate, study, done, history)
                if not (reason and stop.on_stall):
                    pursued[name] = estimate
            probabilities[name] = _to_store(estimate, reason)
        next_runs, made = choose_runs(runs, pursued, tolerance or 1, done, workers)
        # A profile costs about as much as an estimate, so it is made only if no runs may follow.
        is_final = not len(next_runs.x) or done + store.count(FAILED) >= stop.max_runs
        profiles = profile_datasets(estimates) if is_final else {}
    predictions = {name: [*kept, *made.get(name, ())] for name, kept in predictions.items()}
    dataset = to_dataset(probabilities, study.probabilities, next_runs, predictions, done, earlier)
    notes = {
        "fit_errors": {name: one.fit_error for name, one in estimates.items() if one.fit_error},
        "shares": {name: one.shares for name, one in estimates.items() if one.shares},
        "refusals": refusals,
        "cases": case_numbers(store),
    }
    dataset = dataset.assign_attrs({key: note for key, note in notes.items() if note})
    dataset = dataset.assign_attrs(failed_near_limits=list(runs.failures_near_limits or ()))
    return {GROUP: dataset} | profiles


def _events(study: Study, runs: LimitRuns) -> tuple[dict[str, Event], dict[str, str]]:
    """Return the events by name, and what is wrong with each limit that cannot be applied."""
    events, refusals = {}, {}
    for name, limit in study.probabilities.items():
        try:
            events[name] = Event(runs, limit)
        except InputError as error:
            refusals[name] = str(error)
    return events, refusals


def _to_store(estimate: LimitEstimate, stall: Reason | None) -> StoredProbability:
    sides = estimate.confirmation.violating, estimate.confirmation.within
    return StoredProbability(
        value=estimate.value,
        low=estimate.low,
        high=estimate.high,
        violations=estimate.violations,
        is_searched=estimate.is_searched,
        is_noisy=estimate.event.is_noisy and estimate.has_scatter,
        stall_code=stall.code if stall else "",
        is_confirmed=estimate.is_confirmed,
        confirming_runs=sum(len(side.hits) for side in sides),
        misses=sum(side.misses for side in sides),
        ruled_out=estimate.search.ruled_out if estimate.rests_on_surrogate else np.nan,
    )
