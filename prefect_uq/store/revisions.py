"""The store's part in revising a study.

These functions only edit memory, so the next `save` commits the whole revision or none of it.
"""

from collections.abc import Sequence
from dataclasses import replace

from prefect_uq.store.layouts import Shapes, name_dimensions
from prefect_uq.store.metadata import Metadata
from prefect_uq.store.outcome import Outcome
from prefect_uq.store.results import SURROGATES, Results
from prefect_uq.store.runs import DONE
from prefect_uq.store.settling import settle
from prefect_uq.store.store import Store
from prefect_uq.store.tables import SOURCES

# The design's three groups lie at the root. Each other table is one group, named by its source.
_RUN_GROUPS = ("design", "runs", "outputs", *SOURCES[1:])


def begin_revision(store: Store, continuing: int | None, result_groups: Sequence[str]) -> None:
    """Move the campaign under `revisions/`, and start the next revision at the root.

    That starts as a copy of the revision numbered `continuing`, or empty if this is None.
    """
    settle(store, without_waiting=True)
    for table in store.tables:
        table.save(store.meta.outputs)
    tree, number = store.tree, store.meta.revision
    tree.set_attrs(f"revisions/{number}", store.meta.to_attrs())
    for group in (*_RUN_GROUPS, SURROGATES, *result_groups):
        tree.copy(group, f"revisions/{number}/{group}")
        if continuing is None:
            tree.drop(group)
        else:
            tree.copy(f"revisions/{continuing}/{group}", group)
    if continuing is None:
        store.meta = replace(Metadata.of_new_campaign(), series=number + 1)
    else:
        store.meta = Metadata.from_attrs(tree.attrs(f"revisions/{continuing}"))
    store.meta.revision = number + 1
    store.open_tables()
    store.results = Results(tree)
    store.results.require([SURROGATES])


def empty_outputs(store: Store, shapes: Shapes) -> None:
    """Drop every output's values, and the runs carried over from earlier designs.

    `refill_outputs` then writes the results again.
    """
    store.tree.drop("carried")
    store.meta.outputs = name_dimensions(shapes, store.meta.output_specs)
    store.open_tables()
    for table in store.tables:
        if table.exists:
            table.define_outputs(store.meta.outputs)


def refill_outputs(store: Store, outcomes: Sequence[Outcome]) -> None:
    """Write a revision's results. A NaN in them is a missing value, and does not fail the run."""
    for outcome in outcomes:
        store.table_of(outcome.sample).note(outcome)
    for table in store.tables:
        table.save(store.meta.outputs)
    store.settled = store.run_count(DONE) > 0
