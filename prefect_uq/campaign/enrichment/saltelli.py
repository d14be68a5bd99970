"""Growing Saltelli's design, for studies that estimate indices on the simulator itself."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from prefect_uq.analysis.criteria import CriterionStatus
from prefect_uq.analysis.saltelli_runs import GroupPair, Swap, group_pairs, statuses, swap_label
from prefect_uq.arrays import Ints
from prefect_uq.campaign.enrichment.design import GROWTH_PER_STEP, DesignGrowth
from prefect_uq.campaign.rows import append_runs
from prefect_uq.questions.protocol import MoreDesign
from prefect_uq.sensitivity.direct import pair_of_groups
from prefect_uq.store.runs import PLANNED
from prefect_uq.store.store import Store
from prefect_uq.study.plan import direct_swaps


class SaltelliGrowth(DesignGrowth):
    """Grows Saltelli's design by two groups of rows at a time, with the runs that mix them.

    One group of each pair serves as the matrix A, and the other as B.
    """

    @cached_property
    def _swaps(self) -> list[Swap]:
        return direct_swaps(self.inputs)

    def _growth_share(self, runs: int, status: CriterionStatus | None) -> float:
        """Always take short steps, since estimating indices from the runs alone costs little."""
        return GROWTH_PER_STEP

    def _runs_per_unit(self, request: MoreDesign) -> float:
        return len(set(self._swaps)) * self.plan.step

    def design_rows(self, samples: Ints) -> Ints:
        """Return, for each sample, a row of the design that stands for its place in the order.

        Saltelli's estimator pairs a group of rows in matrix A with one in matrix B, and needs all
        runs made from that pair at once. So every run of the k-th pair gets the row k * step, where
        `step` is the number of rows in a group. Samples that belong to no pair get -1.
        """
        rows, step = np.full(len(samples), -1), self.plan.step
        for table in (self.store.latin, self.store.saltelli):
            if (here := table.holds(samples)).any():
                of_a = table.design("a") if table is self.store.saltelli else np.arange(len(table))
                rows[here] = of_a[samples[here] - table.first]
        return np.where(rows < 0, -1, pair_of_groups(rows // step) * step)

    def can_grow(self, repeats_per_run: float) -> bool:
        return next(self._unreleased())[1] <= self.budget.samples_left()

    def grow(self, checked: Store, request: MoreDesign) -> None:
        released, room = next(self._unreleased())[0], self.budget.samples_left()
        first = max(1, self.study.design.first_size // self.plan.step // 2)
        next_check, to_release = self._plan_step(released, first, request, groups_per_unit=2)
        pairs: list[GroupPair] = []
        for _, cost, pair in self._unreleased():
            if released + len(pairs) >= to_release or (room := room - cost) < 0:
                break
            pairs.append(pair)
        if pairs:
            self._release_stored(pairs)
            self._release_missing(pairs)
        self._set_next_check(next_check, released + len(pairs), request)

    def _unreleased(self) -> Iterator[tuple[int, int, GroupPair]]:
        """Yield each pair of groups, A and B, that still has runs to queue for the simulator.

        Each item holds the pair's number, how many runs it has yet to queue, and the pair itself.
        """
        for number, pair in enumerate(group_pairs(self.store, self._swaps)):
            planned = np.unique(pair.samples[(pair.status == PLANNED) & (pair.samples >= 0)])
            if cost := len(planned) + len(pair.missing) * self.plan.step:
                yield number, cost, pair

    def _release_stored(self, pairs: list[GroupPair]) -> None:
        """Queue these pairs' runs that are stored but only planned.

        They are the rows of the matrices A and B, and any runs mixing the two that a lowered budget
        took off the queue.
        """
        table = self.store.saltelli
        known = np.unique([pair.samples for pair in pairs])
        planned = known[(statuses(self.store, known) == PLANNED) & (known >= 0)]
        self._release(planned[planned < table.first])
        table.queue(planned[planned >= table.first] - table.first)

    def _release_missing(self, pairs: list[GroupPair]) -> None:
        """Store and queue the runs that mix columns of A and B, where the pairs lack them."""
        latin, table, step = self.store.latin, self.store.saltelli, self.plan.step
        mixed = [(pair.samples[0], pair.samples[1], s) for pair in pairs for s in pair.missing]
        if not mixed:
            return
        a, b = (np.concatenate([item[k] for item in mixed]) for k in (0, 1))
        swaps = [swap for _, _, swap in mixed]
        from_b = np.repeat([np.isin(range(self.inputs.d), swap) for swap in swaps], step, axis=0)
        design = {
            name: np.where(from_b, values[b], values[a])
            for name, values in (("unit", latin.design("unit")), ("x", latin.x))
        }
        design |= {"a": a, "b": b, "from_b": np.repeat(list(map(swap_label, swaps)), step)}
        table.queue(append_runs(self.store, table, self.inputs, design))
