"""Which runs a campaign releases next, and the design rows they need."""

from collections.abc import Iterator
from functools import cached_property
from itertools import count

import numpy as np

from prefect_uq.analysis.forecast import FASTEST_FALL, standing
from prefect_uq.analysis.stopping import runs_short
from prefect_uq.analysis.training import scattered_imports
from prefect_uq.arrays import Floats, Ints
from prefect_uq.campaign.extra_runs import ExtraRuns
from prefect_uq.campaign.rows import append_runs
from prefect_uq.samplers.plans import Plan
from prefect_uq.sensitivity.direct import paired_groups
from prefect_uq.store.runs import DONE, PENDING, PLANNED
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study
from prefect_uq.study.plan import direct_swaps

# With groups_per_step = "auto". A smaller share would stop closer to the target, for more checks.
_GROWTH_PER_STEP = 1 / 8
# From this many runs, a step grows up to this share while the end is far. With fewer, a surrogate
# often finds its form all at once, and checks are cheap.
_RUNS_FOR_LONG_STEPS, _LONGEST_STEP = 96, 1 / 2


class Growth:
    """Releases the design's groups in order."""

    def __init__(self, study: Study, inputs: Inputs, plan: Plan, store: Store) -> None:
        self.study, self.inputs, self.plan, self.store = study, inputs, plan, store
        self._extra = ExtraRuns(study.stop, inputs, store)
        if not store.latin.exists:
            # Readers find every group of the layout from the first commit on.
            self._append(np.empty((0, inputs.d)), np.empty((0, inputs.d)))

    def _room(self) -> int:
        """Return how many more runs the budget pays for."""
        return self.study.stop.max_runs - sum(table.released for table in self.store.paid_tables)

    def _step(self, so_far: int, first: int, groups_each: int = 1) -> int:
        """Return how many units to add to `so_far`. A unit is `groups_each` groups."""
        setting = self.study.design.groups_per_step
        if so_far == 0:
            return first
        if setting == "double":
            return so_far
        return max(
            1, round(so_far * self._growth()) if setting == "auto" else setting // groups_each
        )

    def _growth(self) -> float:
        """Return the share to grow by: no more than the target needs if the error falls fast."""
        results = self.store.results
        now = standing(results.history, results.by_output(), self.study.stop)
        if self.store.latin.released < _RUNS_FOR_LONG_STEPS or not now or not now.error > 0:
            return _GROWTH_PER_STEP
        needed = (now.error / now.target) ** (1 / FASTEST_FALL) - 1
        return float(np.clip(needed, _GROWTH_PER_STEP, _LONGEST_STEP))

    def _next_rows(self) -> Ints:
        table, step = self.store.latin, self.plan.step
        whole, cut = divmod(table.released, step)
        units = self._step(whole, -(-self.study.design.first_size // step))
        units = max(units, -(-runs_short(self.store, self.study.stop) // step))
        # Repeats give way only if no step of the design would fit beside them.
        room = self._room() - self._extra.reserved()
        room = room if table.released else max(room, min(step, self._room()))
        # A group cut short by an earlier, lower budget is completed first.
        wanted = max(min(units, (room + cut) // step) * step - cut, 0)
        end = self.plan.limit or len(table) + wanted
        return np.concatenate([table.rows(PLANNED), np.arange(len(table), end)])[:wanted]

    def can_grow(self) -> bool:
        return len(self._next_rows()) > 0

    def grow(self) -> None:
        self._release(self._next_rows())
        self._extra.release(self._room())

    def _release(self, rows: Ints) -> None:
        table, store = self.store.latin, self.store
        if len(rows) and rows.max() >= len(table):
            stored, avoid = table.design("unit"), None
            if store.imported.exists:
                # Making up for a cluster would bend the design into a pattern of its own, whose
                # runs then predict each other too well.
                avoid = scattered_imports(store, self.inputs)
            self._append(stored, self.plan.extend(stored, int(rows.max()) + 1, avoid))
        table.set_status(rows, PENDING)

    def _append(self, stored: Floats, new: Floats) -> None:
        rank = self.plan.ranks(np.vstack([stored, new]))
        group = self.plan.groups(len(rank))[len(stored) :]
        design = {"unit": new, "x": self.inputs.x(new), "rank": rank[len(stored) :], "group": group}
        append_runs(self.store, self.store.latin, self.inputs, design)
        self.store.latin.set_ranks(rank)

    def withdraw_excess(self) -> None:
        """Take back the unstarted runs that a lowered max_runs no longer pays for."""
        for table in reversed(self.store.paid_tables):
            if self._room() < 0 and table.exists:
                rows = np.flatnonzero((table.status == PENDING) & (table.attempts == 0))
                table.set_status(rows[self._room() :], PLANNED)

    def matrices(self) -> Ints | None:
        return None


class DirectGrowth(Growth):
    """Releases pairs of groups, each with the mixed runs of Saltelli's design."""

    def _growth(self) -> float:
        """Its checks fit nothing, so there is no call for fewer."""
        return _GROWTH_PER_STEP

    @cached_property
    def _swaps(self) -> list[tuple[int, ...]]:
        return direct_swaps(self.inputs)

    def _pairs(self) -> Iterator[tuple[Ints, Ints, list[tuple[int, ...]]]]:
        """Yield for each pair of groups its samples, their statuses, and the matrices not stored.

        The first two have shape (matrices, rows), and a sample that is not stored is -1.
        """
        table, size = self.store.saltelli, self.plan.step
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
            yield samples, self._status(samples), list(dict.fromkeys(absent))

    def _status(self, samples: Ints) -> Ints:
        status = np.full(samples.shape, PLANNED)
        for table in (self.store.latin, self.store.saltelli):
            here = table.holds(samples)
            status[here] = table.status[samples[here] - table.first]
        return status

    def _next_pairs(self) -> list[tuple[Ints, list[tuple[int, ...]]]]:
        chosen: list[tuple[Ints, list[tuple[int, ...]]]] = []
        room, wanted = self._room(), 0
        for k, (samples, status, absent) in enumerate(self._pairs()):
            planned = np.unique(samples[(status == PLANNED) & (samples >= 0)])
            cost = len(planned) + len(absent) * self.plan.step
            if cost:
                wanted = wanted or self._step(
                    k, max(1, self.study.design.first_size // self.plan.step // 2), 2
                )
                if len(chosen) == wanted or (room := room - cost) < 0:
                    break
                chosen.append((samples, absent))
        return chosen

    def can_grow(self) -> bool:
        return bool(self._next_pairs())

    def grow(self) -> None:
        if not (pairs := self._next_pairs()):
            return
        latin, table = self.store.latin, self.store.saltelli
        known = np.unique([samples for samples, _ in pairs])
        planned = known[(self._status(known) == PLANNED) & (known >= 0)]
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

    def matrices(self) -> Ints:
        """Return the samples of A, B, each AB and each BA, for the rows where all are done."""
        parts = [np.empty((len(self._swaps), 0), int)]
        for samples, status, _ in self._pairs():
            if (status == PLANNED).any():
                break
            parts.append(samples[:, (status == DONE).all(axis=0)])
        return np.hstack(parts)


def _label(columns: tuple[int, ...]) -> str:
    return " ".join(map(str, columns))
