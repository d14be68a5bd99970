"""Results made elsewhere, checked in full before any of them is recorded."""

import re
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from prefect_uq.arrays import Floats
from prefect_uq.campaign.stale_rows import refuse_stale_rows
from prefect_uq.errors import InputError, listing
from prefect_uq.files.numbers import SAVED_PRECISION
from prefect_uq.files.writing import element_names
from prefect_uq.simulators.curves import from_named
from prefect_uq.store.cases import CASE, sample_of
from prefect_uq.store.outcome import Outcome, RunFailed, collect
from prefect_uq.store.runs import DONE, FAILED, PLANNED
from prefect_uq.store.settling import unsaved_outcomes
from prefect_uq.store.store import Store
from prefect_uq.study.case_history import of_design
from prefect_uq.study.derived_inputs import quantiles_of
from prefect_uq.study.frames import case_positions, column
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.outputs import Output, check_output_names
from prefect_uq.study.section import KeyProblem

# Inputs are often rounded on their way to a solver. One that comes back with a result may be off by
# this share of the range of the input's middle 80%...
_SPREAD_SLACK = 0.1
# ...plus this share of its own value.
_VALUE_SLACK = 0.01


def outcomes_of(
    frame: pd.DataFrame, runs: list[int], store: Store, inputs: Inputs
) -> list[Outcome]:
    """Turn rows of outputs into outcomes. NaN, infinity or a failure value marks a failed run."""
    shapes, frame = store.shapes, _with_arrays(frame, store.shapes)
    if not shapes:
        others = {"sample", *inputs.each_case()[0].all, *store.meta.formulas}
        others |= {CASE} if store.has_cases else set()
        names = [str(label) for label in frame if label not in others]
        try:
            check_output_names(names)
        except KeyProblem as error:
            raise InputError(str(error)) from None
        if not names:
            raise InputError("there is no column of outputs. Add one, named unlike any input.")
        shapes = dict.fromkeys(names)
    columns = [_told_column(frame, name, store.meta.output_specs.get(name, {})) for name in shapes]
    outcomes = []
    for run, row in zip(runs, zip(*columns, strict=True), strict=True):
        attempt = store.attempts(run) + 1
        values = {
            k: np.nan if v is None or v is pd.NA else v for k, v in zip(shapes, row, strict=True)
        }
        try:
            outcomes.append(store.vet(Outcome(run, attempt, collect(values, shapes))))
        except RunFailed as error:
            if not any(map(_marks_failure, values.values())):
                raise InputError(f"sample {store.label(run)}: {error}") from None
            outcomes.append(Outcome(run, attempt, None, f"told as failed: {error}"))
    return outcomes


def _with_arrays(frame: pd.DataFrame, shapes: Mapping[str, tuple[int, ...] | None]) -> pd.DataFrame:
    """Join the columns y[0], y[1] and so on, as an export has them, into one of arrays."""
    for name, shape in shapes.items():
        if name in frame or not any(str(label).startswith(f"{name}[0]") for label in frame):
            continue
        places = (re.fullmatch(rf"{re.escape(name)}((?:\[\d+\])+)", str(k)) for k in frame)
        indices = [[int(k) for k in re.findall(r"\d+", place[1])] for place in places if place]
        shape = shape or tuple(k + 1 for k in max(indices, default=[0]))
        parts = [column(frame, label, "output") for label in element_names(name, shape)]
        try:
            cells = pd.concat(parts, axis=1).replace("", np.nan)
            values = cells.to_numpy(float, na_value=np.nan).reshape(-1, *shape)
        except (TypeError, ValueError) as error:
            raise InputError(f"the columns of {name} must hold numbers: {error}.") from None
        frame = frame.assign(**{name: list(values)})
    return frame


def _told_column(frame: pd.DataFrame, name: str, spec: Mapping[str, Any]) -> list[Any]:
    """Return an output's column. A curve with its own grid is interpolated, as a run's would be."""
    values, grid = column(frame, name, "output").tolist(), spec.get("coordinate_column")
    if not isinstance(grid, str) or grid not in frame:
        return values
    rule = Output(**spec).rule | {"key": name}
    for k, along in enumerate(column(frame, grid, "coordinate")):
        if np.ndim(values[k]) and not _marks_failure(values[k]):
            try:
                values[k] = from_named({name: values[k], grid: along}, {name: rule})[name]
            except RunFailed as error:
                raise InputError(f"row {frame.index[k]}: {error}") from None
    return values


def _marks_failure(value: Any) -> bool:
    array = np.asarray(value, dtype=object if isinstance(value, str) else None)
    return array.dtype.kind == "f" and not np.isfinite(array).all()


def new_outcomes(frame: pd.DataFrame, store: Store, inputs: Inputs) -> list[Outcome]:
    """Return what `frame` adds to the store. Refuse it if it contradicts the store or itself."""
    positions = case_positions(frame, inputs)
    # The samples of other designs have other numbers, and are refused by those.
    refuse_stale_rows(frame, positions, of_design(store.history(), store.meta.series))
    return [
        outcome
        for k, own in enumerate(inputs.each_case())
        for outcome in _new_in_one_case(frame[positions == k], store.in_case(k), own)
    ]


def _new_in_one_case(frame: pd.DataFrame, store: Store, inputs: Inputs) -> list[Outcome]:
    samples = [_sample(label, store) for label in frame.get("sample", frame.index)]
    _check_inputs(frame, samples, store, inputs)
    unique: dict[int, Outcome] = {}
    for outcome in outcomes_of(frame, list(map(store.run_of, samples)), store, inputs):
        if not _agree(unique.setdefault(outcome.sample, outcome).values, outcome.values):
            raise InputError(
                f"sample {store.label(outcome.sample)} is given twice with different results. "
                "Keep one."
            )
    stored = _stored_values(store, [s for s in unique if store.status_of(s) == DONE])
    if clash := [s for s, values in stored.items() if not _agree(values, unique[s].values)]:
        case = f" --case {shlex.quote(inputs.case)}" if inputs.case else ""
        raise InputError(
            f"sample {listing(map(store.label, clash))} already has a different result. To replace "
            f"it, first queue it again: prefect-uq retry STUDY {sample_of(clash[0])}{case}"
        )
    return [
        outcome
        for run, outcome in unique.items()
        if (run not in stored or _has_gaps(stored[run]))
        and (outcome.values or store.status_of(run) != FAILED)
    ]


def _has_gaps(values: Mapping[str, Floats]) -> bool:
    """Tell whether a finished run lacks an output, as one that a revision has added."""
    return any(np.isnan(value).any() for value in values.values())


def _sample(label: Any, store: Store) -> int:
    whole = isinstance(label, int | float | np.number) and float(label).is_integer()
    is_sample = whole and sample_of(int(label)) == int(label)
    if not is_sample or store.status_of(store.run_of(int(label))) in (None, PLANNED):
        case = f" in case {store.cases[0].name}" * store.has_cases
        raise InputError(
            f"sample {int(label) if whole else label!r} is not one that was asked for{case}. "
            "Keep the sample numbers that `ask` gave."
        )
    return int(label)


def _check_inputs(frame: pd.DataFrame, samples: list[int], store: Store, inputs: Inputs) -> None:
    """Refuse input columns that disagree with what was asked, as a renumbered table's would."""
    if not samples:
        return
    ordered, at = np.unique(samples, return_inverse=True)
    names = [*inputs.names, *inputs.formulas]
    if found := first_disagreement(frame, names, store.x(ordered)[at], inputs):
        row, name, asked, given = found
        raise InputError(
            f"sample {samples[row]} was asked with {name} = {asked:.6g}, but comes with "
            f"{given:.6g}. Check the sample numbers, and that this is the right campaign."
        )


def first_disagreement(
    frame: pd.DataFrame, names: Iterable[str], x: Floats, inputs: Inputs
) -> tuple[int, str, float, float] | None:
    """Find a cell of the named inputs that differs from its value at x by more than rounding.

    Return its row's position, the input, the value at x, and the value in `frame`.
    """
    variables = inputs.variables(x)
    for name in names:
        if name in frame and not inputs.all[name].categories:
            given = pd.to_numeric(column(frame, name, "input"), errors="coerce").to_numpy(float)
            right, spread = variables[name].values, np.ptp(quantiles_of(inputs, name, [0.1, 0.9]))
            slack = _SPREAD_SLACK * spread + _VALUE_SLACK * np.abs(right)
            for row in np.flatnonzero(np.abs(given - right) > slack).tolist():
                return row, name, right[row], given[row]
    return None


def _stored_values(store: Store, runs: list[int]) -> dict[int, dict[str, Floats]]:
    stored = {o.sample: o.values for o in unsaved_outcomes(store) if o.values and o.sample in runs}
    saved = np.array([run for run in runs if run not in stored], dtype=int)
    for name in store.shapes if len(saved) else ():
        for run, value in zip(saved.tolist(), store.values(name, sample_of(saved)), strict=True):
            stored.setdefault(run, {})[name] = value
    return stored


def _agree(a: Mapping[str, Floats] | None, b: Mapping[str, Floats] | None) -> bool:
    if a is None or b is None:
        return a is b
    return all(
        a[k].size == b[k].size
        and np.allclose(a[k].ravel(), b[k].ravel(), rtol=SAVED_PRECISION, atol=0)
        for k in a
        if not np.isnan(a[k]).any()
    )
