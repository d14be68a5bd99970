"""What a reader must know before trusting a campaign's numbers."""

import numpy as np
import xarray as xr

from prefect_uq.analysis.datasets import diagnosis_of
from prefect_uq.analysis.dependence import otherwise_dependent_pairs
from prefect_uq.analysis.failures import failure_warnings
from prefect_uq.analysis.training import Training
from prefect_uq.analysis.unseen import unseen_warnings
from prefect_uq.errors import choices, count, listing
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.settings import Stop


def campaign_warnings(store: Store, inputs: Inputs, stop: Stop, training: Training) -> list[str]:
    warnings = []
    if reason := store.meta.failure:
        warnings.append(f"The campaign stopped because {reason}.")
    warnings += failure_warnings(store, inputs)
    for name, found in store.results.by_output().items():
        warnings += _output_warnings(name, found)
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
    for name in stop.outputs if store.settled else ():
        if name not in store.outputs:
            hint = choices(name, store.outputs, "outputs")
            warnings.append(f"stop.outputs names {name!r}, which is not an output. {hint}")
    if len(versions := store.simulator_versions()) > 1:
        warnings.append(f"The results mix runs from {len(versions)} versions of the simulator.")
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


def _output_warnings(name: str, found: xr.Dataset) -> list[str]:
    diagnosis, elements, warnings = diagnosis_of(found), found["mean"].size, []
    if diagnosis.problem:
        warnings.append(f"{name}: {diagnosis.problem}.")
    elif diagnosis.only_rounding:
        warnings.append(
            f"{name} is zero but for rounding error, so it cannot converge and has no indices. "
            "No runs are spent on it."
        )
    elif diagnosis.constant_elements == elements:
        warnings.append(f"{name} is constant in the runs so far, so its indices are undefined.")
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
