"""Choosing the next batch of runs aimed at the limits.

A batch is filled in this order: repeats that test for noise, trials of categories and of the ends
of discrete inputs, runs that search for other regions in which a limit is violated, runs that
confirm a boundary, and runs near the known boundaries that narrow the intervals. A limit that every
run violates, or none even after the search, has no boundary to aim at. So any room that is left
goes to random runs, which narrow its count.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from prefect_uq.analysis.training import REPEAT
from prefect_uq.arrays import Floats, is_new
from prefect_uq.questions.probabilities.estimate import LimitEstimate, random_stream
from prefect_uq.questions.probabilities.limit_runs import (
    CONFIRM,
    COUNT,
    NARROW,
    SEARCH,
    TRIAL,
    LimitRuns,
)
from prefect_uq.questions.probabilities.predictions import Prediction
from prefect_uq.questions.protocol import AimedPoints
from prefect_uq.reliability.aiming import narrowing_runs
from prefect_uq.reliability.probability import MIN_PROBABILITY

# A batch adds about this share to the finished runs, or one run for each worker if that is more.
# Batches that grow with the campaign save checks, and cost hardly any extra runs.
_BATCH_SHARE = 1 / 12
_MAX_BATCH = 256
# Runs that search or confirm hardly depend on each other's results, so a batch takes this many.
_INDEPENDENT_RUNS = 8
# The workers assumed for a study that names none. Counting cores would make the runs that are
# chosen depend on the machine.
_DEFAULT_WORKERS = 2
# The search begins once the probability's relative error is below this, because the probability
# decides how far out the search has to look.
_ERROR_TO_START_SEARCH = 0.5
# Scatter about the surrogate is tested for noise once there are this many runs...
_MIN_RUNS_FOR_NOISE_TEST = 32
# ...plus this many for each input.
_MIN_RUNS_FOR_NOISE_TEST_PER_INPUT = 4
# How many runs that test repeats.
_NOISE_TEST_RUNS = 2
# The number of the random stream from which counted runs are drawn.
_COUNT_STREAM = 2


def _batch_size(wanted: float, done: int, workers: int) -> int:
    """Return a multiple of the workers, unless that would more than double the finished runs."""
    return min(workers * max(int(wanted / workers), 1), max(done, _DEFAULT_WORKERS), _MAX_BATCH)


def choose_runs(
    runs: LimitRuns,
    pursued: Mapping[str, LimitEstimate],
    tolerance: float,
    done: int,
    workers: int | None,
) -> tuple[AimedPoints, dict[str, list[Prediction]]]:
    """Return the next runs for the limits that need more, and what is predicted of any of them."""
    estimates, none = list(pursued.values()), np.empty((0, runs.inputs.d))
    workers = workers or _DEFAULT_WORKERS
    size = _batch_size(done * _BATCH_SHARE, done, workers)
    room = max(size, _batch_size(_INDEPENDENT_RUNS, done, workers))
    repeats = _repeats(runs, estimates)[:size]
    room -= len(repeats)
    # Only one limit is searched for at a time, since its runs may complete the others' search too.
    due = [one for one in estimates if not one.is_searched and _search_is_due(one)]
    trials = next((one.untried.trials for one in due if len(one.untried.trials)), none)[:room]
    room -= len(trials)
    search = next((one.search.runs for one in due if len(one.search.runs)), none)[:room]
    room -= len(search)
    ready = {name: one for name, one in pursued.items() if _is_ready_to_confirm(one, tolerance)}
    confirming, predictions = _confirming_runs(runs, ready, room)
    chosen = {TRIAL: trials, SEARCH: search, CONFIRM: confirming}
    room = max(size - len(repeats) - sum(map(len, chosen.values())), 0)
    fits = [
        one.fit
        for name, one in pursued.items()
        if one.fit and name not in ready and (one.surrogate_error > tolerance or one.is_searched)
    ]
    if fits and room:
        taken = [runs.u[len(runs.x) :]] * any(not e.event.limit.crash_counts for e in estimates)
        chosen[NARROW] = narrowing_runs(fits, room, np.vstack([*taken, *chosen.values()]))
        room -= len(chosen[NARROW])
    if any(one.is_always_violated or (one.is_searched and not one.violations) for one in estimates):
        chosen[COUNT] = runs.restriction.random(room, random_stream(runs, _COUNT_STREAM))
    if pursued and not len(repeats) and not any(map(len, chosen.values())):
        chosen[TRIAL] = max((one.untried.trials for one in estimates), key=len)[:size]
        room = size - len(chosen[TRIAL])
        chosen[SEARCH] = max((one.search.runs for one in estimates), key=len)[:room]
    unit = runs.scores.unit(np.vstack(list(chosen.values())))
    x, purposes = runs.inputs.x(unit), np.repeat(list(chosen), [len(u) for u in chosen.values()])
    # Running a point again tells nothing new unless the simulator is noisy. But a count that left
    # out the points it had seen would be biased against the likeliest ones.
    kept = (
        is_new(x, runs.tried_x) | any(one.event.is_noisy for one in estimates) | (purposes == COUNT)
    )
    kept &= runs.inputs.allows(x)
    points = AimedPoints(
        np.vstack([runs.inputs.unit(repeats), unit[kept]]),
        np.vstack([repeats, x[kept]]),
        [REPEAT] * len(repeats) + purposes[kept].tolist(),
    )
    # A prediction is matched to its run by the inputs, so it takes the very values that are run.
    confirming_x = iter(x[purposes == CONFIRM])
    return points, {
        name: [
            Prediction(next(confirming_x), side, pursued[name].value, tolerance) for side in sides
        ]
        for name, sides in predictions.items()
    }


def _is_ready_to_confirm(estimate: LimitEstimate, tolerance: float) -> bool:
    """Tell whether the limit would converge if the confirming runs landed as predicted."""
    exact = estimate.unwidened or estimate
    sides = exact.confirmation.violating, exact.confirmation.within
    error = exact.error - max(side.unbounded(tolerance) for side in sides)
    is_narrow = error <= tolerance and (error == exact.error or exact.surrogate_error <= tolerance)
    return is_narrow and exact.is_searched and not exact.is_confirmed


def _confirming_runs(
    runs: LimitRuns, ready: Mapping[str, LimitEstimate], room: int
) -> tuple[Floats, dict[str, list[bool]]]:
    """Return up to `room` confirming runs, and the predicted sides of each limit's among them."""
    points, sides = [np.empty((0, runs.inputs.d))], {}
    for name, estimate in ready.items():
        points.append(estimate.confirmation.runs[:room])
        sides[name] = estimate.confirmation.sides[:room]
        room -= len(sides[name])
    return np.vstack(points), sides


def _repeats(runs: LimitRuns, estimates: Iterable[LimitEstimate]) -> Floats:
    """Return the inputs of the runs nearest a limit, if repeating them could reveal noise."""
    d = runs.inputs.d
    has_enough = len(runs.x) >= _MIN_RUNS_FOR_NOISE_TEST + _MIN_RUNS_FOR_NOISE_TEST_PER_INPUT * d
    if has_enough and not runs.has_repeats:
        for estimate in estimates:
            event = estimate.event
            if not event.is_noisy and estimate.has_scatter:
                rows = np.argsort(np.abs(event.margins[: len(runs.x)]), kind="stable")
                return runs.x[rows[event.is_possible[rows]][:_NOISE_TEST_RUNS], :d]
    return np.empty((0, d))


def _search_is_due(estimate: LimitEstimate) -> bool:
    """Tell whether searching would now help more than narrowing the known boundary would."""
    if not estimate.fit:
        return True
    sampled = estimate.fit[1]
    return sampled.error < _ERROR_TO_START_SEARCH or sampled.high <= MIN_PROBABILITY
