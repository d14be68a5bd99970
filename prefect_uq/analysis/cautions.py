"""Warnings about a campaign's runs, whichever questions it answers."""

import numpy as np

from prefect_uq.analysis.dependence import otherwise_dependent_pairs
from prefect_uq.analysis.derived_outputs import undefined_value_warning, unfit_formula_warnings
from prefect_uq.analysis.failures import failure_warnings
from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.errors import InputError, choices, count, listing
from prefect_uq.store.runs import DONE, FAILED
from prefect_uq.store.store import Store
from prefect_uq.study.derived_inputs import undefined_inputs
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import named_outputs
from prefect_uq.study.variables import check_against_layouts


def failure_cautions(store: Store, snapshot: Snapshot) -> list[str]:
    """Say whether failed runs have ended the campaign, how many there are, and where they lie."""
    reason = store.meta.failure
    stopped = [f"The campaign stopped because {reason}."] if reason else []
    counted_by = [k for k, limit in snapshot.study.probabilities.items() if limit.crash_counts]
    warnings = stopped + failure_warnings(store, snapshot.inputs, counted_by)
    if snapshot.inputs.formulas and (failed := store.samples(FAILED)):
        problems = undefined_inputs(snapshot.inputs, store.x(np.array(failed)))
        for row, (_, problem) in list(problems.items())[:1]:
            warnings.append(
                f"{len(problems):,} of the failed runs could not be started. In sample "
                f"{failed[row]}, {problem}."
            )
    return warnings


def other_cautions(store: Store, snapshot: Snapshot) -> list[str]:
    """Warn of missing values, doubtful imports, unknown outputs and mixed simulator versions."""
    warnings, training = [], snapshot.training
    if snapshot.is_checked and training.has_clusters:
        warnings.append(
            "The imported runs cluster, share coordinates or do not follow the inputs' "
            "distributions. They all train the surrogate, but its error is judged on the "
            f"equivalent of {count(round(training.draws), 'independent run')}."
        )
    for name, y in training.y.items():
        if len(lacking := training.samples[np.isnan(y).any(axis=1)]):
            cause = store.outputs[name].formula and undefined_value_warning(
                store, snapshot.inputs, name, lacking, len(y)
            )
            warnings.append(
                cause or f"{len(lacking):,} of {count(len(y), 'run')} do not give {name}."
            )
    warnings += unfit_formula_warnings(store, snapshot.study)
    warnings += _imported_run_warnings(store, snapshot.inputs)
    for place, name in named_outputs(snapshot.study) if store.settled else ():
        if name not in store.outputs:
            hint = choices(name, store.outputs, "outputs")
            warnings.append(f"{place} names {name!r}, which is not an output. {hint}")
    warnings += _unfit_conditions(store, snapshot) if store.settled else []
    if len(versions := store.simulator_versions()) > 1:
        warnings.append(f"The results mix runs from {len(versions)} versions of the simulator.")
    return warnings


def _unfit_conditions(store: Store, snapshot: Snapshot) -> list[str]:
    """Warn of each limit's `when` that turns out not to fit the simulator's outputs."""
    warnings = []
    for name, limit in snapshot.study.probabilities.items():
        try:
            if limit.when:
                check_against_layouts(limit.condition, snapshot.inputs.all, store.outputs)
        except InputError as error:
            warnings.append(f"probabilities.{name}.when: {error}")
    return warnings


def _imported_run_warnings(store: Store, inputs: Inputs) -> list[str]:
    if not len(rows := store.imported.rows(DONE)):
        return []
    x, warnings = store.imported.x[rows], []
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
