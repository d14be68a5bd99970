"""Which runs a campaign releases next, and the design rows they need."""

import numpy as np

from prefect_uq.analysis.forecast import FASTEST_FALL, Standing, standing
from prefect_uq.analysis.stopping import runs_short
from prefect_uq.analysis.training import FEWEST_JUDGES, read_training, scattered_runs
from prefect_uq.arrays import Floats, Ints
from prefect_uq.campaign.extra_runs import ExtraRuns
from prefect_uq.campaign.pacing import Pace
from prefect_uq.campaign.rows import append_runs
from prefect_uq.samplers.plans import Plan
from prefect_uq.store.runs import FAILED, PENDING, PLANNED
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study
from prefect_uq.surrogates.space import inside_cube

# With groups_per_step = "auto". A smaller share would stop closer to the target, for more checks.
GROWTH_PER_STEP = 1 / 8
# From this many runs, a step grows up to this share while the end is far. With fewer, a surrogate
# often finds its form all at once, and checks are cheap.
_RUNS_FOR_LONG_STEPS, _LONGEST_STEP = 96, 1 / 2


class Growth:
    """Releases the design's groups in order. `ahead_for` is the workers to run ahead for, if any.

    `judged` is the store as the last check saw it. Runs past the horizon may have finished or not,
    so nothing that is decided here may read their results.
    """

    def __init__(
        self, study: Study, inputs: Inputs, plan: Plan, store: Store, ahead_for: int | None
    ) -> None:
        self._ahead_for = ahead_for
        self.study, self.inputs, self.plan, self.store = study, inputs, plan, store
        self._extra = ExtraRuns(study.stop, inputs, store)
        if not store.latin.exists:
            # Readers find every group of the layout from the first commit on.
            self._append(np.empty((0, inputs.d)), np.empty((0, inputs.d)))

    def room(self) -> int:
        """Return how many more runs the budget pays for."""
        return self.study.stop.max_runs - sum(table.released for table in self.store.paid_tables)

    @property
    def _runs_per_unit(self) -> float:
        return self.plan.step * (1 + self._extra.repeats_per_run)

    def places(self, samples: Ints) -> Ints:
        """Return the design's row with which each run is made and judged."""
        latin, extra = self.store.latin, self.store.extra
        places = np.where(latin.holds(samples), samples - latin.first, -1)
        if (here := extra.holds(samples)).any():
            places[here] = extra.design("place")[samples[here] - extra.first]
        return places

    def ahead(self) -> Ints:
        """Return the released samples that lie past the next check's horizon."""
        if (horizon := self.store.meta.horizon) is None:
            return np.zeros(0, np.int64)
        tables = self.store.paid_tables
        samples = np.concatenate([t.first + np.flatnonzero(t.status != PLANNED) for t in tables])
        return samples[self.places(samples) >= horizon]

    def _standing(self) -> Standing | None:
        results = self.store.results
        return standing(results.history, results.by_output(), self.study.stop)

    def _step(self, so_far: int, groups_each: int) -> int:
        """Return how many units to add to `so_far`. A unit is `groups_each` groups."""
        setting = self.study.design.groups_per_step
        if setting == "double":
            return so_far
        if setting == "auto":
            return max(1, round(so_far * self._growth(so_far * self.plan.step)))
        return max(1, setting // groups_each)

    def _growth(self, runs: int) -> float:
        """Return the share to grow by: no more than the target needs if the error falls fast."""
        now = self._standing()
        if runs < _RUNS_FOR_LONG_STEPS or not now or not now.error > 0:
            return GROWTH_PER_STEP
        needed = (now.error / now.target) ** (1 / FASTEST_FALL) - 1
        return float(np.clip(needed, GROWTH_PER_STEP, _LONGEST_STEP))

    def _targets(
        self, released: int, first: int, *, groups_each: int = 1, least: int = 0
    ) -> tuple[int, int]:
        """Return the units for the next check to judge, and those to have released by then."""
        horizon = self.store.meta.horizon
        checked = released if horizon is None else min(horizon // self.plan.step, released)
        step = max(self._step(checked, groups_each) if checked else first, least)
        if self._ahead_for is None:
            return (max(checked + step, released),) * 2
        pace = Pace(self._ahead_for, self._runs_per_unit)
        if not checked:
            return (pace.first(step),) * 2
        next_check = pace.next_check(checked, step)
        return next_check, pace.frontier(checked, next_check, self._standing())

    def _set_horizon(self, next_check: int, released: int) -> None:
        """Once the whole budget is released, a check before its end could save nothing."""
        runs_ahead = next_check < released and self.can_grow()
        self.store.meta.horizon = next_check * self.plan.step if runs_ahead else None

    def _next_rows(self, units: int) -> Ints:
        table, step = self.store.latin, self.plan.step
        # Repeats give way only if no step of the design would fit beside them.
        room = self.room() - self._extra.reserved()
        room = room if table.released else max(room, min(step, self.room()))
        # A group cut short by an earlier, lower budget is completed first.
        cut = table.released % step
        wanted = max(min(units, (room + cut) // step) * step - cut, 0)
        end = self.plan.limit or len(table) + wanted
        return np.concatenate([table.rows(PLANNED), np.arange(len(table), end)])[:wanted]

    def can_grow(self) -> bool:
        return len(self._next_rows(1)) > 0

    def grow(self, judged: Store) -> None:
        table, step = self.store.latin, self.plan.step
        first = -(-self.study.design.first_size // step)
        if not table.released and judged.carried.exists:
            # The carried runs do most of the training, so the first groups need only judge.
            lacking = FEWEST_JUDGES - round(read_training(judged, self.inputs).draws)
            first = int(np.clip(-(-lacking // step), 1, first))
        least = -(-runs_short(judged, self.study.stop) // step)
        next_check, frontier = self._targets(table.released // step, first, least=least)
        self._release(self._next_rows(frontier - table.released // step))
        self._set_horizon(next_check, table.released // step)
        self._extra.release(self.room(), judged.latin.rows(FAILED))

    def _release(self, rows: Ints) -> None:
        table, store = self.store.latin, self.store
        if len(rows) and rows.max() >= len(table):
            stored, avoid = table.design("unit"), None
            if store.imported.exists or store.carried.exists:
                # Making up for a cluster would bend the design into a pattern of its own, whose
                # runs then predict each other too well.
                avoid = inside_cube(scattered_runs(store, self.inputs))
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
            if self.room() < 0 and table.exists:
                rows = np.flatnonzero((table.status == PENDING) & (table.attempts == 0))
                table.set_status(rows[self.room() :], PLANNED)

    def matrices(self, judged: Store) -> Ints | None:
        return None
