"""Growing the space-filling design: how many rows to release next, and making those rows.

The design grows in units. A unit is `plan.step` rows, which for a grouped design is one group.

With constraints, the stored design is still one of the stated distribution, but the rows outside
them stay planned for good. Units then count only the allowed rows.

With cases, a run in this module is a whole sample, which is run once in every case.
"""

import numpy as np

from prefect_uq.analysis.criteria import FASTEST_RATE, CriterionStatus, runs_below_minimum
from prefect_uq.analysis.training import MIN_VALIDATION_RUNS, read_training, scattered_runs
from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.campaign.enrichment.budget import RunBudget
from prefect_uq.campaign.enrichment.copies import release_copies, reserved_for_repeats
from prefect_uq.campaign.enrichment.pacing import Pace
from prefect_uq.campaign.rows import append_runs
from prefect_uq.errors import InputError
from prefect_uq.questions.protocol import MoreDesign
from prefect_uq.samplers.plans import Plan
from prefect_uq.store.runs import FAILED, PLANNED
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study, counting_samples
from prefect_uq.study.plan import extended_size
from prefect_uq.surrogates.space import inside_cube

# With groups_per_step = "auto", a step adds this share to the runs. A smaller share would stop
# closer to the target, at the cost of more checks.
GROWTH_PER_STEP = 1 / 8
# While the target is far away, a step may add up to this share instead...
_MAX_GROWTH_PER_STEP = 1 / 2
# ...but only from this many runs. With fewer, checks are cheap and the error often drops suddenly.
_MIN_RUNS_FOR_LONG_STEPS = 96
# A design with constraints is not extended once it has this many rows...
_MAX_CONSTRAINED_ROWS = 2**21
# ...or this many values, which would take gigabytes to double.
_MAX_CONSTRAINED_VALUES = 2**24


class DesignGrowth:
    """Queues the design's rows for the simulator, in order.

    With `workers_to_keep_busy`, it also queues rows beyond those that the next convergence check
    needs. That check then leaves out the rows from `meta.first_row_ahead` on.
    """

    def __init__(
        self,
        study: Study,
        inputs: Inputs,
        plan: Plan,
        store: Store,
        workers_to_keep_busy: float | None,
    ) -> None:
        self.study, self.inputs, self.plan = counting_samples(study), inputs, plan
        self.store, self.budget = store, RunBudget(store, study.stop.max_runs)
        self._workers = workers_to_keep_busy
        require_design_table(store, inputs, plan)
        self._is_allowed = np.zeros(0, bool)

    def design_rows(self, samples: Ints) -> Ints:
        """Return, for each run, the design's row that an analysis must reach to include it.

        It is -1 for a run that every analysis includes.
        """
        latin, extra = self.store.latin, self.store.extra
        rows = np.where(latin.holds(samples), samples - latin.first, -1)
        if (here := extra.holds(samples)).any():
            rows[here] = extra.design("place")[samples[here] - extra.first]
        return rows

    def samples_ahead(self) -> Ints:
        """Return the runs that were queued early, and that the next convergence check omits."""
        if (first_left_out := self.store.meta.first_row_ahead) is None:
            return np.zeros(0, np.int64)
        tables = self.store.paid_tables
        samples = np.concatenate([t.first + np.flatnonzero(t.status != PLANNED) for t in tables])
        return samples[self.design_rows(samples) >= first_left_out]

    def can_grow(self, repeats_per_run: float) -> bool:
        return self._rows_to_release(1, repeats_per_run) > 0

    def grow(self, checked: Store, request: MoreDesign) -> None:
        """Queue the next step of the design, and any copies of its runs that `request` wants.

        `checked` is the store as the last convergence check saw it. Results are read only from
        there, since runs that were queued early to keep workers busy may or may not have finished
        by now.
        """
        table, step = self.store.latin, self.plan.step
        first = -(-self.study.design.first_size // step)
        if not table.released and checked.carried.exists:
            # The runs carried over from before the study was revised train the surrogate, so the
            # first step need only validate it.
            lacking = MIN_VALIDATION_RUNS - round(read_training(checked, self.inputs).draws)
            first = int(np.clip(-(-lacking // step), 1, first))
        least = -(-runs_below_minimum(checked, self.study.stop) // step)
        released = table.released // step
        next_check, to_release = self._plan_step(released, first, request, least=least)
        count = self._rows_to_release(to_release - released, request.repeats_per_run)
        self._release(self._next_rows(count))
        self._set_next_check(next_check, table.released // step, request)
        failed_rows = checked.latin.rows(FAILED)
        release_copies(self.store, self.inputs, request, self.budget.samples_left(), failed_rows)

    def _runs_per_unit(self, request: MoreDesign) -> float:
        return self.plan.step * (1 + request.repeats_per_run)

    def _plan_step(
        self,
        released: int,
        first: int,
        request: MoreDesign,
        *,
        groups_per_unit: int = 1,
        least: int = 0,
    ) -> tuple[int, int]:
        """Return how many units the next convergence check covers, and how many to queue by then.

        A unit is the smallest amount by which the design grows, and both numbers count from its
        start. `released` units have been queued already. The step adds `first` units if it is the
        campaign's first, and in any case at least `least`.
        """
        first_left_out, checked = self.store.meta.first_row_ahead, released
        if first_left_out is not None:
            checked = min(self._allowed_before(first_left_out) // self.plan.step, released)
        step = self._step_size(checked, groups_per_unit, request.status) if checked else first
        step = max(step, least)
        if self._workers is None:
            return (max(checked + step, released),) * 2
        pace = Pace(self._workers, self._runs_per_unit(request))
        if not checked:
            return (pace.first_check(step),) * 2
        next_check = pace.next_check(checked, step)
        return next_check, pace.units_to_release(checked, next_check, request.status)

    def _step_size(self, units: int, groups_per_unit: int, status: CriterionStatus | None) -> int:
        """Return how many units to add to a design that has `units`.

        A unit is the smallest amount by which the design grows, and holds `groups_per_unit` groups.
        """
        setting = self.study.design.groups_per_step
        if setting == "double":
            return units
        if setting == "auto":
            return max(1, round(units * self._growth_share(units * self.plan.step, status)))
        return max(1, setting // groups_per_unit)

    def _growth_share(self, runs: int, status: CriterionStatus | None) -> float:
        """Return the share to add to the runs: what the target needs if the error falls fastest."""
        if runs < _MIN_RUNS_FOR_LONG_STEPS or not status or not status.error > 0:
            return GROWTH_PER_STEP
        needed = (status.error / status.target) ** (1 / FASTEST_RATE) - 1
        return float(np.clip(needed, GROWTH_PER_STEP, _MAX_GROWTH_PER_STEP))

    def _set_next_check(self, units: int, released: int, request: MoreDesign) -> None:
        """Let the next convergence check cover only the first `units` of the `released` ones.

        A unit is `plan.step` rows, and is released once it has been queued for the simulator. When
        the whole budget is queued, an early check could save no run, so it covers them all.
        """
        is_early = units < released and self.can_grow(request.repeats_per_run)
        row = units * self.plan.step
        if is_early and self.inputs.constraints:
            row = int(np.flatnonzero(self._allowed())[row])
        self.store.meta.first_row_ahead = row if is_early else None

    def _allowed(self) -> Bools:
        """Tell for each stored row whether the constraints hold."""
        table, known = self.store.latin, len(self._is_allowed)
        if known < len(table):
            self._is_allowed = np.r_[self._is_allowed, self.inputs.allows(table.x[known:])]
        return self._is_allowed

    def _allowed_before(self, row: int) -> int:
        return int(self._allowed()[:row].sum()) if self.inputs.constraints else row

    def _waiting_rows(self) -> Ints:
        return np.flatnonzero((self.store.latin.status == PLANNED) & self._allowed())

    def _can_extend(self) -> bool:
        rows = len(self.store.latin)
        is_large = rows >= min(_MAX_CONSTRAINED_ROWS, _MAX_CONSTRAINED_VALUES / self.inputs.d)
        return rows != self.plan.limit and not (is_large and self.inputs.constraints)

    def _rows_to_release(self, units: int, repeats_per_run: float) -> int:
        """Return `units` × `plan.step`, as far as the budget and design allow."""
        table, step, left = self.store.latin, self.plan.step, self.budget.samples_left()
        room = left - reserved_for_repeats(self.store, self.study.stop.max_runs, repeats_per_run)
        # The very first unit may use the budget that is reserved for repeats.
        room = room if table.released else max(room, min(step, left))
        # A unit that an earlier, lower budget cut short is completed first.
        cut = table.released % step
        wanted = max(min(units, (room + cut) // step) * step - cut, 0)
        return wanted if self._can_extend() else min(wanted, len(self._waiting_rows()))

    def _next_rows(self, count: int) -> Ints:
        """Return the next allowed rows, extending the design until it has `count` of them."""
        table = self.store.latin
        while (lacking := count - len(self._waiting_rows())) > 0 and self._can_extend():
            self._extend(extended_size(self.plan, self.inputs, len(table), lacking))
        if count and not self._allowed().any():
            raise InputError(
                f"design: none of its {len(table):,} points meets the constraints. Make it larger, "
                'or use a method that can grow, such as "grouped_lhs".'
            )
        return self._waiting_rows()[:count]

    def _release(self, rows: Ints) -> None:
        """Make these rows pending, extending the stored design if it does not have them yet."""
        if len(rows) and rows.max() >= len(self.store.latin):
            self._extend(int(rows.max()) + 1)
        self.store.latin.queue(rows)

    def _extend(self, rows: int) -> None:
        """Add planned rows, until the stored design has at least so many."""
        store, stored, avoid = self.store, self.store.latin.design("unit"), None
        if store.imported.exists or store.carried.exists:
            # Only scattered runs are avoided. Avoiding a cluster would push the new runs into a
            # pattern of their own, in which they predict each other too well.
            avoid = inside_cube(scattered_runs(store, self.inputs))
        _append(store, self.inputs, self.plan, stored, self.plan.extend(stored, rows, avoid))


def require_design_table(store: Store, inputs: Inputs, plan: Plan) -> None:
    """Create the design's table with no rows, so that readers find it from the first commit on."""
    if not store.latin.exists:
        _append(store, inputs, plan, np.empty((0, inputs.d)), np.empty((0, inputs.d)))


def _append(store: Store, inputs: Inputs, plan: Plan, stored: Floats, new: Floats) -> None:
    rank = plan.ranks(np.vstack([stored, new]))
    group = plan.groups(len(rank))[len(stored) :]
    design = {"unit": new, "x": inputs.x(new), "rank": rank[len(stored) :], "group": group}
    append_runs(store, store.latin, inputs, design)
    store.latin.set_ranks(rank)
