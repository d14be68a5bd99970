"""Growing Saltelli's design on the simulator itself."""

from collections.abc import Iterator
from functools import cached_property
from itertools import count

import numpy as np

from prefect_uq.arrays import Ints
from prefect_uq.campaign.growth import GROWTH_PER_STEP, Growth
from prefect_uq.campaign.rows import append_runs
from prefect_uq.sensitivity.direct import pair_of_groups, paired_groups
from prefect_uq.store.runs import DONE, PENDING, PLANNED
from prefect_uq.store.store import Store
from prefect_uq.study.plan import direct_swaps

# A pair's samples, and the matrices that it does not have in the store yet.
_Pair = tuple[Ints, list[tuple[int, ...]]]


class DirectGrowth(Growth):
    """Releases pairs of groups, each with the mixed runs of Saltelli's design."""

    def _growth(self, runs: int) -> float:
        """Its checks fit nothing, so there is no call for fewer."""
        return GROWTH_PER_STEP

    @cached_property
    def _swaps(self) -> list[tuple[int, ...]]:
        return direct_swaps(self.inputs)

    def _pairs(self, store: Store) -> Iterator[tuple[Ints, Ints, list[tuple[int, ...]]]]:
        """Yield for each pair of groups its samples, their statuses, and the matrices not stored.

        The first two have shape (matrices, rows), and a sample that is not stored is -1.
        """
        table, size = store.saltelli, self.plan.step
        stored: dict[tuple[int, str], int] = {}
        if table.exists:
            keys = zip(
                table.design("a")[::size].tolist(), table.design("from_b")[::size], strict=True
            )
            stored = {key: table.first + k * size for k, key in enumerate(keys)}
        for pair in count():
            a, b = (group * size for group in paired_groups(pair))
            own = {self._swaps[0]: a, self._swaps[1]: b}
            starts = np.array([own.get(s, stored.get((a, _label(s)), -1)) for s in self._swaps])
            samples = np.where(starts[:, None] < 0, -1, starts[:, None] + np.arange(size))
            absent = [swap for swap, start in zip(self._swaps, starts, strict=True) if start < 0]
            yield samples, _status(store, samples), list(dict.fromkeys(absent))

    @property
    def _runs_per_unit(self) -> float:
        return len(set(self._swaps)) * self.plan.step

    def places(self, samples: Ints) -> Ints:
        """A run's place is that of its pair of groups."""
        rows, step = np.full(len(samples), -1), self.plan.step
        for table in (self.store.latin, self.store.saltelli):
            if (here := table.holds(samples)).any():
                of_a = table.design("a") if table is self.store.saltelli else np.arange(len(table))
                rows[here] = of_a[samples[here] - table.first]
        return np.where(rows < 0, -1, pair_of_groups(rows // step) * step)

    def _unreleased(self) -> Iterator[tuple[int, int, _Pair]]:
        """Yield the number and cost of each pair that has runs left to release."""
        for k, (samples, status, absent) in enumerate(self._pairs(self.store)):
            planned = np.unique(samples[(status == PLANNED) & (samples >= 0)])
            if cost := len(planned) + len(absent) * self.plan.step:
                yield k, cost, (samples, absent)

    def can_grow(self) -> bool:
        return next(self._unreleased())[1] <= self.room()

    def grow(self, judged: Store) -> None:
        released, room = next(self._unreleased())[0], self.room()
        first = max(1, self.study.design.first_size // self.plan.step // 2)
        next_check, frontier = self._targets(released, first, groups_each=2)
        pairs: list[_Pair] = []
        for _, cost, pair in self._unreleased():
            if released + len(pairs) >= frontier or (room := room - cost) < 0:
                break
            pairs.append(pair)
        if pairs:
            self._release_pairs(pairs)
        self._set_horizon(next_check, released + len(pairs))

    def _release_pairs(self, pairs: list[_Pair]) -> None:
        latin, table = self.store.latin, self.store.saltelli
        known = np.unique([samples for samples, _ in pairs])
        planned = known[(_status(self.store, known) == PLANNED) & (known >= 0)]
        self._release(planned[planned < table.first])
        table.set_status(planned[planned >= table.first] - table.first, PENDING)
        mixed = [(samples[0], samples[1], swap) for samples, absent in pairs for swap in absent]
        if not mixed:
            return
        a, b = (np.concatenate([item[k] for item in mixed]) for k in (0, 1))
        each = [swap for _, _, swap in mixed]
        from_b = np.repeat([np.isin(range(self.inputs.d), s) for s in each], self.plan.step, axis=0)
        design = {
            k: np.where(from_b, v[b], v[a])
            for k, v in (("unit", latin.design("unit")), ("x", latin.x))
        }
        design |= {"a": a, "b": b, "from_b": np.repeat(list(map(_label, each)), self.plan.step)}
        table.set_status(append_runs(self.store, table, self.inputs, design), PENDING)

    def matrices(self, judged: Store) -> Ints:
        """Return the samples of A, B, each AB and each BA, for the rows where all are done."""
        parts = [np.empty((len(self._swaps), 0), int)]
        for samples, status, _ in self._pairs(judged):
            if (status == PLANNED).any():
                break
            parts.append(samples[:, (status == DONE).all(axis=0)])
        return np.hstack(parts)


def _status(store: Store, samples: Ints) -> Ints:
    status = np.full(samples.shape, PLANNED)
    for table in (store.latin, store.saltelli):
        here = table.holds(samples)
        status[here] = table.status[samples[here] - table.first]
    return status


def _label(columns: tuple[int, ...]) -> str:
    return " ".join(map(str, columns))
