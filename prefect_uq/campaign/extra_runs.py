"""Runs beside the design that ask about the error itself. Each copies a run of the design.

- A noise test repeats the worst predicted runs, once the error has levelled off.
- Repeats of the first runs measure a noise that is declared or has been found.
- An idle test redraws, in the worst predicted runs, only the inputs that seem not to matter. If
  the output stays put, the error is not theirs, and their intervals shrink.
"""

import numpy as np

from prefect_uq.analysis import stopping
from prefect_uq.analysis.datasets import diagnosis_of
from prefect_uq.analysis.findings import Diagnosis
from prefect_uq.analysis.training import IDLE_TEST, NOISE_TEST, REPEAT
from prefect_uq.arrays import Floats, Ints
from prefect_uq.campaign.rows import append_runs
from prefect_uq.store.runs import PENDING, PLANNED
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.settings import Stop
from prefect_uq.surrogates.space import inside_cube

_NOISE_TESTS = 4
# Repeats for each run of the design: where noise is much of the held-out error, and where not.
_REPEATS_PER_RUN, _FEW_REPEATS_PER_RUN, _NOISE_THAT_MATTERS = 1 / 4, 1 / 16, 0.1
# An idle test is worth its runs from this size of design, if the end is still this many times the
# tolerance away. A campaign that is about to converge does without.
_IDLE_TEST_RUNS, _IDLE_TEST_DISTANCE = 96, 2.0
# An input looks idle if its total index is below the first, or below this share of its interval's
# upper end, yet that end passes the last.
_IDLE_INDEX, _IDLE_SHARE, _WIDE_REACH = 0.005, 0.2, 0.015
# For all outputs together.
_MOST_IDLE_TESTS = 24
_NONE: tuple[str, Ints, list[int]] = ("", np.zeros(0, np.int64), [])


class ExtraRuns:
    def __init__(self, stop: Stop, inputs: Inputs, store: Store) -> None:
        self._stop, self._inputs, self._store = stop, inputs, store

    def _diagnoses(self) -> dict[str, Diagnosis]:
        return {name: diagnosis_of(data) for name, data in self._store.results.by_output().items()}

    def _parents(self, purpose: str) -> Ints:
        table = self._store.extra
        if not table.exists:
            return np.zeros(0, np.int64)
        return table.design("parent")[table.design("purpose") == purpose]

    @property
    def repeats_per_run(self) -> float:
        shares = [d.noise_in_error for d in self._diagnoses().values()]
        if max(shares, default=len(self._inputs.seeds)) >= _NOISE_THAT_MATTERS:
            return _REPEATS_PER_RUN
        return _FEW_REPEATS_PER_RUN if self._inputs.seeds or any(shares) else 0.0

    def reserved(self) -> int:
        """Return how much of the budget the design must leave for the repeats still to come."""
        share = self.repeats_per_run / (1 + self.repeats_per_run)
        return max(int(share * self._stop.max_runs) - self._store.extra.released, 0)

    def release(self, room: int, failed_rows: Ints) -> None:
        """Release what the last check calls for, to run beside the design's new groups."""
        table = self._store.extra
        # A lowered budget may have taken some back.
        withdrawn = table.rows(PLANNED)[: max(room, 0)]
        table.set_status(withdrawn, PENDING)
        room -= len(withdrawn)
        purpose, parents, redrawn = self._wanted(failed_rows)
        if len(parents := parents[: max(room, 0)]):
            self._append(purpose, parents, redrawn)

    def _wanted(self, failed_rows: Ints) -> tuple[str, Ints, list[int]]:
        """Return a purpose with the samples to copy, and the inputs to draw again in them."""
        latin, history = self._store.latin, self._store.results.history
        if self.repeats_per_run:
            rows = np.setdiff1d(np.flatnonzero(latin.status != PLANNED), failed_rows)
            parents = latin.first + rows[: int(self.repeats_per_run * len(rows))]
            return REPEAT, np.setdiff1d(parents, self._parents(REPEAT)), []
        if history is None:
            return _NONE
        diagnoses = self._diagnoses()
        unmet = [name for name, _ in stopping.unmet(self._store, self._stop)]
        levelled = [
            name
            for name in unmet
            if not diagnoses[name].repeated_points
            and stopping.may_be_noise(history.sel(output=name), diagnoses[name])
        ]
        if levelled and not len(self._parents(NOISE_TEST)):
            # With several outputs, each one's worst run comes before any second worst.
            ranked = zip(*(diagnoses[name].worst_runs for name in levelled), strict=False)
            worst = list(dict.fromkeys(sample for rank in ranked for sample in rank))
            return NOISE_TEST, np.array(worst[:_NOISE_TESTS], np.int64), []
        if latin.released >= _IDLE_TEST_RUNS:
            for name in unmet:
                if not diagnoses[name].idle_tested and (idle := self._idle_inputs(name)):
                    return IDLE_TEST, np.array(diagnoses[name].worst_runs, np.int64), idle
        return _NONE

    def _idle_inputs(self, output: str) -> list[int]:
        results, tolerance = (
            self._store.results,
            stopping.criteria(self._stop, output).get("index_error"),
        )
        found, history = results.sensitivity(output), results.history
        assert found is not None and history is not None
        error = history["index_error"].sel(output=output).values[-1]
        tests = len(self._parents(IDLE_TEST))
        if (
            not tolerance
            or not error > _IDLE_TEST_DISTANCE * tolerance
            or tests >= _MOST_IDLE_TESTS
        ):
            return []
        total, high = found["total"].values, found["total_high"].values
        idle = (total < np.maximum(_IDLE_INDEX, _IDLE_SHARE * high)) & (high > _WIDE_REACH)
        factors = self._inputs.factor_columns
        # A correlated block cannot be redrawn one column at a time.
        order = [k for k in np.argsort(total[: len(factors)], kind="stable") if idle[k]]
        columns = [factors[k][0] for k in order if len(factors[k]) == 1]
        earlier = tests // len(diagnosis_of(found).worst_runs)
        # An earlier test that cleared nothing has moved an input that matters. Try the idler half.
        return columns[: -(-len(columns) // 2**earlier)]

    def _append(self, purpose: str, parents: Ints, redrawn: list[int]) -> None:
        latin, table = self._store.latin, self._store.extra
        unit, x = latin.design("unit")[parents - latin.first], latin.x[parents - latin.first]
        unit[:, redrawn] = _opposite(unit[:, redrawn])
        x[:, redrawn] = self._inputs.x(unit)[:, redrawn]
        # A test's answer is wanted by the next check. Repeats keep in step with the design.
        due = latin.released if purpose == REPEAT else self._store.meta.horizon or latin.released
        design = {"unit": unit, "x": x, "parent": parents, "purpose": np.full(len(x), purpose)}
        design["place"] = np.full(len(x), due - 1)
        table.set_status(append_runs(self._store, table, self._inputs, design), PENDING)


def _opposite(unit: Floats) -> Floats:
    """Move each value half of its range, which shows an effect better than a random draw does."""
    return inside_cube((unit + 0.5) % 1)
