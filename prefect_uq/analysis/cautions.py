"""What a reader must know before trusting a campaign's numbers."""

import numpy as np
import xarray as xr

from prefect_uq.analysis.datasets import diagnosis_of
from prefect_uq.analysis.dependence import otherwise_dependent_pairs
from prefect_uq.analysis.failures import failure_warnings
from prefect_uq.analysis.probabilities import from_dataset
from prefect_uq.analysis.training import Training
from prefect_uq.analysis.unseen import unseen_warnings
from prefect_uq.errors import choices, count, listing
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study, named_outputs


def campaign_warnings(store: Store, inputs: Inputs, study: Study, training: Training) -> list[str]:
    warnings = []
    if reason := store.meta.failure:
        warnings.append(f"The campaign stopped because {reason}.")
    warnings += failure_warnings(store, inputs)
    for name, found in store.results.by_output().items():
        warnings += _output_warnings(name, found, store.aimed.exists)
    for name in runaway_outputs(store):
        warnings.append(
            f"The stored statistics of {name} contradict its runs, and are left out. "
            "Use `run` or `ask` to check the campaign again."
        )
    if store.results.history is not None:
        warnings += unseen_warnings(store, inputs)
        if training.has_clusters:
            warnings.append(
                "The imported runs cluster, share coordinates or do not follow the inputs' "
                "distributions. They all train the surrogate, but its error is judged on the "
                f"equivalent of {count(round(training.draws), 'independent run')}."
            )
    warnings += _given_run_warnings(store, inputs, training)
    warnings += _probability_warnings(store, inputs, study)
    for place, name in named_outputs(study) if store.settled else ():
        if name not in store.outputs:
            hint = choices(name, store.outputs, "outputs")
            warnings.append(f"{place} names {name!r}, which is not an output. {hint}")
    if len(versions := store.simulator_versions()) > 1:
        warnings.append(f"The results mix runs from {len(versions)} versions of the simulator.")
    return warnings


def _probability_warnings(store: Store, inputs: Inputs, study: Study) -> list[str]:
    stored, tolerance, warnings = store.results.probabilities, study.stop.probability_error, []
    if stored is None or not (probabilities := from_dataset(stored, study.probabilities)):
        return []
    for name, found in probabilities.items():
        if not found.passed:
            warnings.append(
                f"No run has passed the limit of {name}, so its chance has only an upper bound."
            )
        elif found.is_noisy and tolerance and found.error > tolerance:
            warnings.append(
                f"The simulator is noisy near the limit of {name}, which keeps its interval wider "
                "than stop.probability_error asks."
            )
    if failures := stored.attrs["failed_near_limits"]:
        warnings.append(
            "The simulator fails near a limit: {:,} of the {:,} runs aimed there failed. The "
            "probabilities allow for the output lying on either side of the limit around "
            "them.".format(*failures)
        )
    if any(item.estimated_from for item in inputs.sampled.values()):
        warnings.append(
            "The probabilities take the estimated distributions as exact. A small one depends on "
            "tails that the table has not seen, and may be far off."
        )
    return warnings


def _given_run_warnings(store: Store, inputs: Inputs, training: Training) -> list[str]:
    """Say what is amiss with the runs that this design did not make."""
    warnings = []
    for name, y in training.y.items():
        if lacking := int(np.isnan(y).any(axis=1).sum()):
            warnings.append(f"{lacking:,} of {count(len(y), 'run')} do not give {name}.")
    if not len(rows := store.imported.rows(DONE)):
        return warnings
    x = store.imported.x[rows]
    if outside := int((~inputs.can_give(x)).sum()):
        warnings.append(
            f"{outside:,} of the imported runs lie outside the inputs' distributions. They train "
            "the surrogate where that helps, and never judge it."
        )
    if any(item.estimated_from for item in inputs.sampled.values()):
        pairs = otherwise_dependent_pairs(x, inputs.correlation)
        if names := [f"{inputs.names[i]} and {inputs.names[j]}" for i, j in pairs]:
            warnings.append(
                f"In the table, {listing(names, 4)} depend on each other in a way that a rank "
                "correlation cannot describe. The results use that correlation even so, and may "
                "be wrong by more than their intervals."
            )
    return warnings


def _output_warnings(name: str, found: xr.Dataset, has_aimed_runs: bool) -> list[str]:
    diagnosis, elements, warnings = diagnosis_of(found), found["mean"].size, []
    if diagnosis.problem:
        warnings.append(f"{name}: {diagnosis.problem}.")
    elif diagnosis.only_rounding:
        warnings.append(
            f"{name} is zero but for rounding error, so it cannot converge and has no indices. "
            "No runs are spent on it."
        )
    elif diagnosis.constant_elements == elements:
        runs = "the design's runs" if has_aimed_runs else "the runs"
        warnings.append(f"{name} is constant in {runs} so far, so its indices are undefined.")
    elif diagnosis.constant_elements:
        warnings.append(
            f"{name} is constant in {diagnosis.constant_elements:,} of its "
            f"{count(elements, 'element')}, whose indices are undefined."
        )
    if diagnosis.refuted:
        where = " in some elements" * (elements > 1)
        warnings.append(
            f"The surrogate of {name} disagrees with the runs{where}, so the mean, standard "
            "deviation and quantiles given are the runs' own."
        )
    if diagnosis.long_tail:
        warnings.append(
            f"{name} has a long tail: rare extreme values hold much of its variance, so its "
            "intervals are wide and narrow slowly. Its logarithm, or truncated inputs, would "
            "settle in far fewer runs."
        )
    return warnings


def runaway_outputs(store: Store) -> list[str]:
    """Name the outputs whose stored statistics lie far outside their runs.

    Format 1's checks could store such values. They are known by having no intervals.
    """
    names = []
    for name, found in store.results.by_output().items():
        if "mean_low" not in found and found["mean"].size == 1 and store.count(DONE):
            y = store.values(name, np.array(store.samples(DONE)))
            mean, std, span = found["mean"].values, found["std"].values, np.ptp(y)
            if span and (np.abs(mean - y.mean()) > span or std > span):
                names.append(name)
    return names
