"""Runs made before the study's inputs were revised, as training data for the revised study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from prefect_uq.analysis.training import design_folds, fold_given, imported_part
from prefect_uq.arrays import Floats, Ints
from prefect_uq.campaign.rows import append_runs
from prefect_uq.store.cases import case_number_of, run_number, sample_of
from prefect_uq.store.outcome import Outcome
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs, recode
from prefect_uq.study.model import Study, inputs_of
from prefect_uq.study.one_input import Input
from prefect_uq.surrogates.base import NO_FOLD
from prefect_uq.surrogates.space import inside_cube


@dataclass(frozen=True)
class EarlierDesign:
    """A design as its last revision left it, and its own finished runs.

    The runs have their own samples, and the case numbers of the revised study.
    """

    store: Store
    runs: list[Outcome]

    @property
    def study(self) -> Study:
        return Study(**self.store.meta.study)

    @property
    def inputs(self) -> Inputs:
        return inputs_of(self.study)

    @property
    def samples(self) -> Ints:
        return np.unique(np.array([sample_of(run.sample) for run in self.runs], np.int64))


def why_unusable(
    old: Mapping[str, Input], new: Mapping[str, Input], held: Mapping[str, Any]
) -> str:
    """Say why runs made with the `old` inputs mean nothing under the `new` ones, if so."""
    for name, item in new.items():
        before = old.get(name)
        if item.is_sampled and (before is None or before.is_seed):
            return f"they have no value of {name}. Had they one, first add it as a constant"
        differs = item.constant and before and before.spec.get("value") != item.spec["value"]
        differs = differs or (item.formula and before and before.formula != item.formula)
        if differs and name not in held:
            return f"they were made with another {name}"
    for name, item in old.items():
        if item.is_sampled and name not in new:
            return f"they vary {name}, which is no longer an input. Make it a constant to keep them"
    return ""


def held_inputs(designs: Sequence[EarlierDesign], study: Study) -> dict[str, Any]:
    """Return the latest distribution of each constant that some of these runs have varied."""
    held = {}
    for design in (design for design in designs if design.runs):
        for name, item in design.inputs.sampled.items():
            now = study.inputs.get(name)
            if now and now.constant and np.isfinite(item.code_of(now.spec["value"])):
                held[name] = item.spec
    return held


def carry(design: EarlierDesign, store: Store, inputs: Inputs) -> list[Outcome]:
    """Copy an earlier design's runs into the revised study's table of carried-over runs.

    Return their outcomes with the sample numbers that they have there. A run is left out if it has
    a value that one of the new inputs cannot take.
    """
    old, samples = design.inputs, design.samples
    x = _values(old, design.store.x(samples), inputs)
    folds, weights = _folds_and_weights(design, x, store, inputs)
    kept, table = np.array(np.isfinite(x).all(axis=1)), store.carried
    first_fold = table.design("group").max(initial=-1) + 1 if table.exists else 0
    columns = {
        "unit": inside_cube(inputs.unit(x[kept, : inputs.d])),
        "x": x[kept, : inputs.d],
        "group": np.where(folds == NO_FOLD, NO_FOLD, folds + first_fold)[kept],
        "evidence": weights[kept],
        "origin": samples[kept],
    }
    columns |= {f"held_{k}": column for k, column in enumerate(x[kept, inputs.d :].T, start=1)}
    if not kept.any():
        return []
    seeds = np.full((kept.sum(), len(inputs.seeds)), -1)
    if old.seeds == inputs.seeds:
        seeds = design.store.seeds(samples[kept], len(old.seeds))
    rows = append_runs(store, table, inputs, columns, seeds)
    moved = dict(zip(samples[kept].tolist(), (table.first + rows).tolist(), strict=True))
    return [
        replace(run, sample=run_number(moved[sample_of(run.sample)], case_number_of(run.sample)))
        for run in design.runs
        if sample_of(run.sample) in moved
    ]


def _values(old: Inputs, x: Floats, new: Inputs) -> Floats:
    """Return the runs' values of the revised study's inputs, with NaN where there is none.

    The columns are the sampled inputs, and then those that are now constants but once varied.
    """
    columns = []
    for name, item in (new.sampled | new.held).items():
        if name in old.sampled:
            columns.append(recode(x[:, old.names.index(name)], old.sampled[name], item))
        elif name in old.formulas:
            columns.append(np.array([item.code_of(value) for value in old.columns(x)[name]]))
        else:
            constant = old.all.get(name, new.all[name])
            columns.append(np.full(len(x), item.code_of(constant.spec.get("value"))))
    return np.column_stack(columns)


def _folds_and_weights(
    design: EarlierDesign, x: Floats, store: Store, new: Inputs
) -> tuple[Ints, Floats]:
    """Return each earlier run's cross-validation fold and its weight in the held-out error.

    Also note in `store` which distributions the runs were drawn from, so that they can be
    reweighted for the new ones. A run that cannot measure the error gets `NO_FOLD` and weight 0.
    """
    source, old, samples = design.store, design.inputs, design.samples
    folds, weights = np.full(len(samples), NO_FOLD), np.zeros(len(samples))
    kinds = [{name: item.discrete for name, item in i.sampled.items()} for i in (old, new)]
    # Runs cannot validate if they sampled other inputs than the new study does, or gave a present
    # constant another value, or belong to Saltelli's design, whose runs share their coordinates.
    varies_a_constant = (x[:, new.d :] != new.held_at).any()
    if kinds[0] != kinds[1] or varies_a_constant or source.saltelli.holds(samples).any():
        return folds, weights
    groups, own, extra = (
        design_folds(source, old),
        source.latin.holds(samples),
        source.extra.holds(samples),
    )
    folds[own], weights[own] = groups[samples[own] - source.latin.first], 1
    if extra.any():
        parents = source.extra.design("parent")[samples[extra] - source.extra.first]
        folds[extra] = groups[parents - source.latin.first]
    part = imported_part(source, old)
    validating = np.isin(part.samples, samples) & (part.weights > 0)
    places, first_fold = np.searchsorted(samples, part.samples[validating]), len(groups)
    folds[places], weights[places] = part.folds[validating] + first_fold, part.weights[validating]
    _note_draws(store, old, source.meta.study["correlation"], weights.sum())
    # Imported runs that did not follow the old distributions may follow the corrected ones.
    imported = source.imported.holds(samples) & np.isfinite(x).all(axis=1)
    if imported.any() and not validating.any():
        dealt = source.imported.design("group")[samples[imported] - source.imported.first]
        again, weights[imported] = fold_given(new, x[imported, : new.d], dealt)
        folds[imported] = np.where(again == NO_FOLD, NO_FOLD, again + first_fold)
        _note_draws(store, new, store.meta.study["correlation"], weights[imported].sum())
    return folds, weights


def _note_draws(store: Store, inputs: Inputs, correlation: Any, draws: float) -> None:
    if draws:
        needed = set(inputs.names).union(*(clause.names for clause in inputs.clauses))
        specs = {name: item.spec for name, item in inputs.all.items() if name in needed}
        source = {"inputs": specs, "correlation": correlation, "draws": float(draws)}
        if inputs.constraints:
            source["constraints"] = inputs.constraints
        store.meta.earlier_inputs.append(source)
