"""Fixing the outputs' names and shapes from the first results, and holding later ones to them."""

from dataclasses import replace

from prefect_uq.store.layouts import Shapes, agreed_shapes, declared_shape, name_dimensions
from prefect_uq.store.outcome import Outcome, RunFailed, collect
from prefect_uq.store.runs import PENDING
from prefect_uq.store.tables import RunTables


def unsaved_outcomes(runs: RunTables) -> list[Outcome]:
    """Return the outcomes that are not in the arrays yet."""
    return [outcome for table in runs.tables for outcome in table.unsaved.values()]


def required_shapes(runs: RunTables) -> dict[str, tuple[int, ...] | None]:
    """Return the shape that each output of a result must have, or None where any will do."""
    if runs.settled:
        known = {
            name: layout.shape for name, layout in runs.meta.outputs.items() if not layout.formula
        }
        return known | dict.fromkeys(runs.meta.open_shapes)
    return {name: declared_shape(spec) for name, spec in runs.meta.output_specs.items()}


def conform(runs: RunTables, outcome: Outcome) -> Outcome:
    """Turn a result that does not fit the stored outputs into a failure."""
    if not (runs.settled and outcome.values):
        return outcome
    try:
        return replace(outcome, values=collect(outcome.values, required_shapes(runs)))
    except RunFailed as error:
        return outcome.failed(str(error))


def settle(runs: RunTables, *, without_waiting: bool = False) -> None:
    """Fix the outputs' shapes, once the first results agree or no more are coming."""
    if runs.settled:
        if runs.meta.open_shapes:
            _settle_added_outputs(runs)
        return
    # Imported runs are not written to the journal, so they cannot wait there for more results.
    without_waiting = without_waiting or not runs.run_count(PENDING) or runs.imported.exists
    if shapes := agreed_shapes(unsaved_outcomes(runs), runs.meta.output_specs, without_waiting):
        define_outputs(runs, shapes)
        runs.settled = True
        _conform_unsaved(runs)


def define_outputs(runs: RunTables, shapes: Shapes) -> None:
    """Give every table empty arrays of these shapes, unless its arrays have them already."""
    outputs = name_dimensions(shapes, runs.meta.output_specs)
    if list(outputs.items()) == list(runs.meta.outputs.items()):
        return
    runs.meta.outputs = outputs
    for table in runs.tables:
        if table.exists:
            table.define_outputs(outputs)


def _settle_added_outputs(runs: RunTables) -> None:
    """Give the outputs that a revision has added the shapes of the first result that has them."""
    if not (first := next((o.values for o in unsaved_outcomes(runs) if o.values), None)):
        return
    added, runs.meta.open_shapes = runs.meta.open_shapes, []
    shapes = {k: first[k].shape if k in added else v.shape for k, v in runs.meta.outputs.items()}
    layouts = name_dimensions(shapes, runs.meta.output_specs)
    for name in added:
        runs.meta.outputs[name] = layouts[name]
        for table in (table for table in runs.tables if table.exists):
            table.define_output(name, layouts[name])
    _conform_unsaved(runs)


def _conform_unsaved(runs: RunTables) -> None:
    for outcome in unsaved_outcomes(runs):
        runs.table_of(outcome.sample).note(conform(runs, outcome))
