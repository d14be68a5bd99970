"""The stored runs as evidence on limits: the surrogates' runs, and those aimed at any limit."""

from functools import cached_property
from itertools import chain, zip_longest

import numpy as np
from scipy import stats

from prefect_uq.analysis.failure_regions import failure_regions
from prefect_uq.analysis.training import REPEAT, Training, held_values
from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.reliability.margin import MarginRuns
from prefect_uq.reliability.search import RunHistory
from prefect_uq.store.runs import DONE, FAILED
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.settings import Limit
from prefect_uq.surrogates.noise import SAME_RESULT
from prefect_uq.surrogates.scores import Scores

# The purposes of aimed runs, beside `REPEAT`, which tells noise from a rough output.
NARROW, SEARCH = "narrow", "search"
# Kriging's error costs the square of its runs at every draw.
_MOST_RUNS, _MOST_FAILED = 1000, 256
# Aimed runs fail by no accident if this many have, and the design's rate makes that this unlikely.
_FEWEST_FAILURES, _CHANCE = 3, 0.02


class LimitRuns:
    """The store is read at once. Rows are the training runs, then the aimed ones."""

    def __init__(self, store: Store, inputs: Inputs, training: Training) -> None:
        self.inputs, self.seed, self._training = inputs, store.meta.seed, training
        table = store.aimed
        aimed = np.concatenate([t.first + t.rows(DONE) for t in (store.carried, table)])
        aimed = aimed[store.is_aimed(aimed)]
        aimed = aimed[inputs.can_learn_from(store.x(aimed))]
        self.x = np.vstack([training.x, _with_held(store, inputs, aimed)])
        self._y = {k: np.vstack([y, store.values(k, aimed)]) for k, y in training.y.items()}
        self._weights = np.r_[training.weights * ~training.is_repeat, np.zeros(len(aimed))]
        failed = np.concatenate(
            [t.first + t.rows(FAILED)[:_MOST_FAILED] for t in (store.latin, table)]
        )
        self._failed_x = _with_held(store, inputs, failed)
        samples = np.r_[training.samples, aimed, failed]
        self._unit = inputs.unit(np.vstack([self.x, self._failed_x])[:, : inputs.d])
        self._purposes = np.full(len(samples), "", object)
        if (here := table.holds(samples)).any():
            # A discrete input's value does not tell how far out a run was aimed.
            self._unit[here] = table.design("unit")[samples[here] - table.first]
            self._purposes[here] = table.design("purpose")[samples[here] - table.first]
        self._design_failures = len(store.latin.rows(FAILED)), len(store.latin.rows(DONE))
        self._design_has_a_failing_region = bool(failure_regions(store, inputs))

    @property
    def scores(self) -> Scores:
        return self.inputs.scores

    def margins(self, limit: Limit) -> Floats:
        """Return how far each run's worst element lies past the limit. NaN where there is none."""
        return (limit.sign * (self._y[limit.output] - limit.level)).max(axis=1)

    def has_passed(self, limit: Limit) -> Bools:
        return np.array((self.margins(limit) > 0) & self.inputs.can_give(self.x))

    def counted(self, limit: Limit, confidence: float, beyond: Floats) -> tuple[Floats, Floats]:
        """Bound the chance of going so far `beyond` a limit, by the runs that sample the inputs.

        These are Clopper and Pearson's bounds, each with the one-sided `confidence`.
        """
        margins, failed = self.margins(limit), self._design_failures[0]
        past = np.array([self._weights[margins > distance].sum() for distance in beyond])
        short = np.array([self._weights[margins <= distance].sum() for distance in beyond])
        # A failed run may have lain on either side.
        low = stats.beta.ppf(1 - confidence, past, short + failed + 1)
        high = stats.beta.ppf(confidence, past + failed + 1, short)
        return np.where(past > 0, low, 0), np.where(short > 0, high, 1)

    def share_passed(self, limit: Limit) -> float:
        margins = self.margins(limit)
        known = self._weights[np.isfinite(margins)].sum()
        return float(self._weights[margins > 0].sum() / known) if known else np.nan

    def tried(self, limit: Limit) -> RunHistory:
        has_passed = np.r_[self.has_passed(limit), np.zeros(len(self._failed_x), bool)]
        return RunHistory(self.scores.from_unit(self._unit), has_passed, self._purposes == SEARCH)

    @property
    def failed_scores(self) -> Floats:
        return self.scores.from_unit(self._unit[len(self.x) :])

    def is_new(self, x: Floats) -> Bools:
        """Tell which rows are neither a run already tried nor a copy of an earlier row."""
        known = np.vstack([self.x, self._failed_x])[:, : self.inputs.d]
        firsts = np.unique(np.vstack([known, x]), axis=0, return_index=True)[1]
        return np.isin(len(known) + np.arange(len(x)), firsts)

    @property
    def has_repeats(self) -> bool:
        return len(np.unique(self.x, axis=0)) < len(self.x) or REPEAT in self._purposes

    @cached_property
    def failures_near_limits(self) -> tuple[int, int] | None:
        """Return how many of how many runs near a limit have failed, if that is no accident."""
        is_near = self._purposes == NARROW
        failed, runs = int(is_near[len(self.x) :].sum()), int(is_near.sum())
        usual = (self._design_failures[0] + 0.5) / (sum(self._design_failures) + 1)
        is_no_accident = failed >= _FEWEST_FAILURES and (
            stats.binom.sf(failed - 1, runs, usual) < _CHANCE or self._design_has_a_failing_region
        )
        return (failed, runs) if is_no_accident else None

    def evidence(self, limit: Limit) -> MarginRuns:
        margins = self.margins(limit)
        rows = np.flatnonzero(np.isfinite(margins))
        _, firsts, point_of = np.unique(
            self.x[rows], axis=0, return_index=True, return_inverse=True
        )
        apart = np.abs(margins[rows] - margins[rows[firsts]][point_of.ravel()]).max(initial=0)
        typical = margins[rows][self._weights[rows] > 0]
        typical = typical if len(typical) > 1 else margins[rows]
        mean, spread = (float(typical.mean()), float(typical.std())) if len(rows) else (0.0, 0.0)
        is_noisy = bool(self.inputs.seeds or apart > SAME_RESULT * spread)
        rows = self._most_telling(rows if is_noisy else np.sort(rows[firsts]), margins, is_noisy)
        is_systematic = self._design_has_a_failing_region or self.failures_near_limits
        blind = self._failed_x if is_systematic else self._failed_x[:0]
        points, blind_spots = np.split(
            self.inputs.space.from_values(np.vstack([self.x[rows], blind])), [len(rows)]
        )
        return MarginRuns(points, margins[rows], is_noisy, blind_spots, mean, spread)

    def _most_telling(self, rows: Ints, margins: Floats, is_noisy: bool) -> Ints:
        """Take in turn the design's runs, the latest aimed ones, and those nearest to the limit."""
        is_aimed = rows >= len(self._training.x)
        orders = [rows[~is_aimed], rows[is_aimed][::-1]]
        # Choosing noisy runs by their values would bias them.
        if not is_noisy:
            orders.append(rows[np.argsort(np.abs(margins[rows]), kind="stable")])
        in_turn = dict.fromkeys(chain.from_iterable(zip_longest(*orders)))
        return np.array([row for row in in_turn if row is not None][:_MOST_RUNS], np.int64)


def _with_held(store: Store, inputs: Inputs, samples: Ints) -> Floats:
    return np.hstack([store.x(samples), held_values(store, inputs, samples)])
