"""One check of the study's probabilities, and the runs that it asks for next."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from prefect_uq.analysis.chances import Chance, chance_of
from prefect_uq.analysis.limit_runs import NARROW, SEARCH, LimitRuns
from prefect_uq.analysis.probabilities import Obstacle, Probability, earlier_errors, to_dataset
from prefect_uq.analysis.stopping import is_level
from prefect_uq.analysis.training import REPEAT
from prefect_uq.arrays import Floats
from prefect_uq.cores import in_parallel
from prefect_uq.reliability.aiming import narrowing_runs
from prefect_uq.reliability.probability import MIN_PROBABILITY
from prefect_uq.store.store import Store
from prefect_uq.study.model import Study
from prefect_uq.study.settings import Limit

# The search begins once the probability is known this well, as that sets how far out it looks.
_SEARCH_FROM = 0.5
# Scatter is put down to noise or roughness from this many runs, and so many for each input.
_SCATTER_RUNS, _SCATTER_RUNS_PER_INPUT, _REPEATS = 32, 4, 2
# From this many runs, noise ends the campaign if the budget would leave the error this many times
# its target, falling as the root of the runs.
_NOISE_RUNS, _NOISE_EXCESS = 128, 1.5
_FAILURES_TO_GIVE_UP = 8
# From this many runs, an error is level if it fell this slowly and little while they doubled.
_LEVEL_RUNS, _LEVEL_GROWTH, _LEVEL_SLOPE, _LEVEL_GAIN = 256, 2, -0.2, 0.8


@dataclass(frozen=True)
class _Wanted:
    unit: Floats
    x: Floats
    purposes: list[str]


class ProbabilityCheck:
    """`done` is the campaign's finished runs, and `batch` how many runs to ask for."""

    def __init__(self, study: Study, store: Store, runs: LimitRuns, done: int, batch: int) -> None:
        self._limits, self._stop, self._outputs = study.probabilities, study.stop, store.outputs
        self._runs, self._done, self._batch = runs, done, batch
        self._earlier = store.results.probabilities

    def dataset(self) -> xr.Dataset:
        limits = {k: v for k, v in self._limits.items() if v.output in self._outputs}
        tolerance = self._stop.probability_error
        with threadpool_limits(1), np.errstate(all="ignore"):
            found = in_parallel(
                lambda limit: chance_of(self._runs, limit, tolerance), limits.values()
            )
            chances = dict(zip(limits, found, strict=True))
            unsettled = [
                k
                for k, chance in chances.items()
                if tolerance and not _is_settled(chance, tolerance)
            ]
            obstacles = {name: self._obstacle(name, chances[name]) for name in unsettled}
            pursued = [name for name in unsettled if not (obstacles[name] and self._stop.on_stall)]
            wanted = self._wanted([(limits[name], chances[name]) for name in pursued])
            results = {
                name: Probability(
                    value=chance.value,
                    low=chance.low,
                    high=chance.high,
                    passed=chance.passed,
                    is_searched=not len(chance.search),
                    is_noisy=chance.is_noisy and chance.has_scatter,
                    obstacle=obstacles.get(name) or "",
                )
                for name, chance in chances.items()
            }
        dataset = to_dataset(results, limits, self._done, self._earlier)
        dataset["next_unit"] = (("next", "input"), wanted.unit)
        dataset["next_x"] = (("next", "input"), wanted.x)
        dataset["next_purpose"] = ("next", np.array(wanted.purposes, object))
        return dataset.assign_attrs(failed_near_limits=list(self._runs.failures_near_limits or ()))

    def _obstacle(self, name: str, chance: Chance) -> Obstacle | None:
        tolerance, failures = self._stop.probability_error or 1, self._runs.failures_near_limits
        if chance.is_stepped:
            return Obstacle.STEPS
        if not len(chance.search) and (
            not chance.fit or (chance.high <= MIN_PROBABILITY and not chance.passed)
        ):
            return Obstacle.UNREACHED
        if failures and failures[0] >= _FAILURES_TO_GIVE_UP and chance.error > tolerance:
            return Obstacle.FAILURES
        # Until the search has ended, the stated error is wider than more runs would leave it.
        error = chance.fit[1].error if chance.fit else np.inf
        if chance.is_noisy and self._done >= _NOISE_RUNS and chance.has_scatter:
            at_the_end = error * np.sqrt(self._done / max(self._stop.max_runs, self._done))
            return Obstacle.NOISE if at_the_end > _NOISE_EXCESS * tolerance else None
        runs, errors = earlier_errors(self._earlier, name, self._limits[name], self._done)
        history = np.r_[runs, self._done], np.r_[errors, chance.error]
        if self._done >= _LEVEL_RUNS and is_level(
            *history, _LEVEL_GROWTH, _LEVEL_SLOPE, _LEVEL_GAIN
        ):
            return Obstacle.LEVEL
        return None

    def _wanted(self, pursued: list[tuple[Limit, Chance]]) -> _Wanted:
        runs, d = self._runs, self._runs.inputs.d
        repeats = self._repeats(pursued)[: self._batch]
        due = [chance.search for _, chance in pursued if _search_is_due(chance)]
        # The limits share their search runs, so one limit's may spare another's.
        search = next((u for u in due if len(u)), np.empty((0, d)))[: self._batch - len(repeats)]
        tolerance = self._stop.probability_error or 1
        fits = [
            c.fit for _, c in pursued if c.fit and (c.fit[1].error > tolerance or not len(c.search))
        ]
        narrow, room = search[:0], self._batch - len(repeats) - len(search)
        if fits and room:
            narrow = narrowing_runs(fits, room, np.vstack([runs.failed_scores, search]))
        if not len(repeats) + len(search) + len(narrow) and pursued:
            search = max((chance.search for _, chance in pursued), key=len)[: self._batch]
        unit = runs.scores.unit(np.vstack([search, narrow]))
        x, purposes = runs.inputs.x(unit), np.array([SEARCH] * len(search) + [NARROW] * len(narrow))
        kept = runs.is_new(x) | any(chance.is_noisy for _, chance in pursued)
        return _Wanted(
            np.vstack([runs.inputs.unit(repeats), unit[kept]]),
            np.vstack([repeats, x[kept]]),
            [REPEAT] * len(repeats) + purposes[kept].tolist(),
        )

    def _repeats(self, pursued: list[tuple[Limit, Chance]]) -> Floats:
        """Return the input values of runs to make again, where scatter may be noise."""
        runs, d = self._runs, self._runs.inputs.d
        if len(runs.x) >= _SCATTER_RUNS + _SCATTER_RUNS_PER_INPUT * d and not runs.has_repeats:
            for limit, chance in pursued:
                if not chance.is_noisy and chance.has_scatter:
                    rows = np.argsort(np.abs(runs.margins(limit)), kind="stable")
                    return runs.x[rows[runs.inputs.can_give(runs.x[rows])][:_REPEATS], :d]
        return np.empty((0, d))


def _is_settled(chance: Chance, tolerance: float) -> bool:
    return chance.error <= tolerance and not len(chance.search)


def _search_is_due(chance: Chance) -> bool:
    if not chance.fit:
        return True
    margin, found = chance.fit
    return (
        found.error < _SEARCH_FROM
        or found.high <= MIN_PROBABILITY
        or bool(found.value and margin.runs_needed_off_floor)
    )
