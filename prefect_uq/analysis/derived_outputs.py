"""Keeping the stored values of derived outputs in step with the runs and with the study.

They are stored like any other output, so that nothing else need know where they come from. But the
journal holds only what the simulator gave, and a run never fails because of a formula.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from prefect_uq.analysis.training import x_with_held
from prefect_uq.arrays import Ints
from prefect_uq.errors import InputError, count
from prefect_uq.formulas import Variable
from prefect_uq.formulas.definitions import sources
from prefect_uq.store.runs import DONE, Layout, RunTable
from prefect_uq.store.store import Store
from prefect_uq.study.derived_outputs import derived_layouts, output_formulas, with_outputs
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study, in_case, inputs_of
from prefect_uq.study.variables import values_in_words

# The formulas are worked out for so many runs at once that these hold about this many values.
_VALUES_AT_ONCE = 2**22


def update_derived_outputs(store: Store, study: Study | None = None) -> None:
    """Give every finished run its derived outputs, in memory. By default, use the stored study."""
    stored = {name: layout for name, layout in store.meta.outputs.items() if layout.formula}
    if not store.settled or not (stored or store.meta.formulas):
        return
    study = study or Study(**store.meta.study)
    wanted = _fitted_to(store, study)[0]
    if is_edited := list(wanted.items()) != list(stored.items()):
        _replace_arrays(store, stored, wanted)
    each_case = inputs_of(study, store.meta.held).each_case()
    for view, inputs in zip(store.each_case(), each_case, strict=True) if wanted else ():
        for table in view.tables:
            rows = table.rows(DONE) if is_edited else _not_derived_yet(table, wanted)
            for part in _batches(view, rows):
                variables = _variables(view, inputs, table.first + part)
                for name in wanted:
                    table.set_values(name, part, variables[name].values)


def _fitted_to(store: Store, study: Study) -> tuple[dict[str, Layout], dict[str, str]]:
    given = {name: layout for name, layout in store.meta.outputs.items() if not layout.formula}
    return derived_layouts(study.simulator.derived_outputs, in_case(study).inputs, given)


def _replace_arrays(store: Store, old: Mapping[str, Layout], new: Mapping[str, Layout]) -> None:
    kept = {name: layout for name, layout in store.meta.outputs.items() if name not in old}
    dims_in_use = {dim for layout in kept.values() for dim in layout.dims}
    own_dims = {dim for layout in old.values() for dim in layout.dims} - dims_in_use
    for table in (table for table in store.tables if table.exists):
        table.drop_outputs([*old, *own_dims])
        for name, layout in new.items():
            table.define_output(name, layout)
    store.meta.outputs = kept | dict(new)
    store.results.keep_surrogate_settings(kept)


def _not_derived_yet(table: RunTable, derived: Mapping[str, Layout]) -> Ints:
    lacking = (o for o in table.unsaved.values() if o.values and derived.keys() - o.values.keys())
    places = filter(None, (table.place_of(outcome.sample) for outcome in lacking))
    return np.array(sorted(row for row, _ in places), np.int64)


def _batches(store: Store, rows: Ints) -> Iterator[Ints]:
    size = max(_VALUES_AT_ONCE // sum(layout.size for layout in store.outputs.values()), 1)
    return (rows[start : start + size] for start in range(0, len(rows), size))


def _variables(store: Store, inputs: Inputs, samples: Ints) -> dict[str, Variable]:
    """Return every input and output of finished runs, which are given in rising order."""
    given = inputs.variables(x_with_held(store, inputs, samples))
    return with_outputs(given, store.outputs, lambda name: store.values(name, samples))


def refuse_unfit_formulas(store: Store, study: Study) -> None:
    """Refuse a new or edited formula that does not fit the results that are stored."""
    for name, problem in _fitted_to(store, study)[1].items() if store.settled else ():
        if store.meta.formulas.get(name) != study.simulator.derived_outputs[name].formula:
            raise InputError(f"{study.file or 'The study'}: {problem}")


def unfit_formula_warnings(store: Store, study: Study) -> list[str]:
    """Warn of each formula that turns out not to fit the simulator's outputs."""
    return list(_fitted_to(store, study)[1].values()) if store.settled else []


def undefined_value_warning(
    store: Store, inputs: Inputs, name: str, samples: Ints, runs: int
) -> str | None:
    """Say for which inputs a derived output has no value, given the `samples` that lack it.

    Return None if the first of those merely lacks an output that the formula needs.
    """
    variables = _variables(store, inputs, samples[:1])
    causes = sources(inputs.formulas | output_formulas(store.outputs), name)
    if any(np.isnan(variables[cause].values).any() for cause in causes & store.outputs.keys()):
        return None
    # An output's value says little without the inputs that gave it.
    shown = causes | set(inputs.names) if causes & store.outputs.keys() else causes
    ordered = dict(sorted(variables.items(), key=lambda item: item[0] not in causes))
    return (
        f"The formula of {name} has no finite value in {len(samples):,} of {count(runs, 'run')}, "
        f"such as sample {samples[0]}, with {values_in_words(ordered, shown, 0)}. Its results rest "
        "on the other runs, and extrapolate to such inputs. To give it a value there, bound a term "
        "with min or max."
    )
