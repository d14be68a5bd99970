"""A campaign's stored state: opening it, recording outcomes and committing changes."""

from collections.abc import Sequence
from typing import Any, Self

from prefect_uq.store import commit, journal, settling
from prefect_uq.store.cases import Case
from prefect_uq.store.files import Files
from prefect_uq.store.metadata import Metadata
from prefect_uq.store.migrations import migrate
from prefect_uq.store.outcome import Outcome
from prefect_uq.store.results import SURROGATES, Results
from prefect_uq.store.runs import DONE
from prefect_uq.store.tables import RunTables
from prefect_uq.store.tree import Tree


class Store(RunTables):
    """Anyone may read. Only the lock's holder may record or save. `repair/opening.py` makes one.

    With a `revision`, this is the campaign as that earlier revision left it, and only to be read.
    """

    def __init__(self, files: Files, revision: int | None = None) -> None:
        self.files, self.folder = files, files.folder
        last = files.last
        self._journal = last.journal
        tree = Tree(files if revision is None else files.within(f"revisions/{revision}"))
        self.results = Results(tree)
        # Which extreme over the cases this is a view of, if any.
        self.extreme_name: str | None = None
        self._saved_attrs: dict[str, Any] = {}
        if tree.has(""):
            migrate(tree)
            meta = Metadata.from_attrs(tree.attrs())
            self._saved_attrs = meta.to_attrs()
        else:
            meta = Metadata.of_new_campaign()
            self.results.require([SURROGATES, "revisions"])
        super().__init__(tree, meta)
        if revision is None and not last.has_stale_journal:
            for outcome in journal.replay(self._journal)[0]:
                if self.status_of(outcome.sample) is not None:
                    self.table_of(outcome.sample).note(outcome)

    def earlier_revisions(self) -> list["Store"]:
        return [Store(self.files, number) for number in range(self.meta.revision)]

    def history(self) -> list[Metadata]:
        """Return this revision's metadata and then that of each earlier one, newest first."""
        earlier = (f"revisions/{number}" for number in reversed(range(self.meta.revision)))
        return [self.meta, *(Metadata.from_attrs(Tree(self.files).attrs(k)) for k in earlier)]

    def in_case(self, position: int) -> Self:
        """Return a view of one case, with that case's own results."""
        view = super().in_case(position)
        if self.has_cases:
            view.results = self.results.of_case(str(view.cases[0].number))
            view.extreme_name = None
        return view

    def extreme(self, name: str) -> Self:
        view = super().extreme(name)
        view.results, view.extreme_name = self.results.of_case(name), name
        return view

    def is_outdated(self) -> bool:
        """Tell whether anything has been recorded or committed since this object last looked."""
        return journal.read(self.folder) != self._journal

    def set_study(self, study: dict[str, Any], step: int) -> None:
        """Replace the stored study. The caller has refused any edit that invalidates the runs."""
        specs_before = self.meta.output_specs
        self.meta.study, self.meta.seed, self.meta.step = study, study["seed"], step
        if self.meta.output_specs != specs_before and not self.settled:
            settling.define_outputs(self, {k: shape or () for k, shape in self.shapes.items()})

    def set_cases(self, cases: Sequence[Case]) -> None:
        """Lay the runs out for these cases. Those of any other must be in an earlier revision."""
        if list(cases) != self.meta.cases:
            for table in self.tables:
                table.set_cases(cases, self.meta.outputs)
            self.meta.cases = list(cases)

    @property
    def shapes(self) -> dict[str, tuple[int, ...] | None]:
        """The shape that each output of a result must have, or None where any will do."""
        return settling.required_shapes(self)

    def vet(self, outcome: Outcome) -> Outcome:
        """Fail a result that has a wrong shape, or one of the study's failure values.

        Every new result goes through this, whether the campaign ran it or the user supplied it.
        """
        failure_values = self.meta.study["simulator"]["failure_value"]
        return settling.conform(self, outcome).unless_marked(failure_values)

    def record(self, outcomes: Sequence[Outcome]) -> None:
        """Make outcomes durable. They reach the arrays at the next `save`."""
        # If an interrupted commit were finished later, it would replace the journal and lose these.
        commit.recover(self.folder)
        journal.append(self.folder, outcomes)
        for outcome in outcomes:
            self.table_of(outcome.sample).note(outcome)

    def save(self) -> None:
        """Commit every change, and empty the journal in the same step."""
        settling.settle(self)
        if self.settled or not self.run_count(DONE):
            for table in self.tables:
                table.save(self.meta.outputs)
        if (attrs := self.meta.to_attrs()) != self._saved_attrs:
            self.tree.set_attrs("", attrs)
            self._saved_attrs = attrs
        if self.tree.edited:
            self.tree.commit(journal.encode(settling.unsaved_outcomes(self)))
            self._journal = self.files.last.journal
