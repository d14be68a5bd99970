"""Choosing the next batch of runs aimed at the limits.

A batch is filled in this order: repeats that test for noise, trials of categories and of the ends
of discrete inputs, runs that search for other regions in which a limit is violated, and runs near
the known boundaries that narrow the intervals. A limit that every run violates has no boundary to
aim at, so any room that is left goes to random runs, which narrow its count.
"""

from collections.abc import Sequence

import numpy as np

from prefect_uq.analysis.training import REPEAT
from prefect_uq.arrays import Floats
from prefect_uq.questions.probabilities.estimate import LimitEstimate, random_stream
from prefect_uq.questions.probabilities.limit_runs import COUNT, NARROW, SEARCH, TRIAL, LimitRuns
from prefect_uq.questions.protocol import AimedPoints
from prefect_uq.reliability.aiming import narrowing_runs
from prefect_uq.reliability.probability import MIN_PROBABILITY
from prefect_uq.study.settings import Limit

# A batch adds about this share to the finished runs, or one run for each worker if that is more.
# Batches that grow with the campaign save checks, and cost hardly any extra runs.
_BATCH_SHARE = 1 / 12
_MAX_BATCH = 256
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

Pursued = Sequence[tuple[Limit, LimitEstimate]]


def batch_size(done: int, workers: int | None) -> int:
    """Return a multiple of the workers, unless that would more than double the finished runs."""
    workers = workers or _DEFAULT_WORKERS
    size = workers * max(int(done * _BATCH_SHARE / workers), 1)
    return min(size, max(done, _DEFAULT_WORKERS), _MAX_BATCH)


def choose_runs(runs: LimitRuns, pursued: Pursued, tolerance: float, size: int) -> AimedPoints:
    """Return up to `size` runs for the limits that need more, each given with its estimate."""
    estimates = [estimate for _, estimate in pursued]
    repeats = _repeats(runs, pursued)[:size]
    due, none = [one for one in estimates if _search_is_due(one)], np.empty((0, runs.inputs.d))
    # Only one limit is searched for at a time, since its runs may complete the others' search too.
    room = size - len(repeats)
    trials = next((one.untried.trials for one in due if len(one.untried.trials)), none)[:room]
    room -= len(trials)
    search = next((one.search for one in due if len(one.search)), none)[:room]
    room -= len(search)
    fits = [
        one.fit
        for one in estimates
        if one.fit and (one.fit[1].error > tolerance or one.is_searched)
    ]
    narrow = counted = none
    if fits and room:
        narrow = narrowing_runs(fits, room, np.vstack([runs.failed_scores, trials, search]))
    if any(one.is_always_violated for one in estimates):
        rng = random_stream(runs, _COUNT_STREAM + len(runs.failed_scores))
        counted = rng.standard_normal((room - len(narrow), runs.inputs.d))
    if pursued and not any(map(len, (repeats, trials, search, narrow, counted))):
        trials = max((one.untried.trials for one in estimates), key=len)[:size]
        search = max((one.search for one in estimates), key=len)[: size - len(trials)]
    chosen = {TRIAL: trials, SEARCH: search, NARROW: narrow, COUNT: counted}
    unit = runs.scores.unit(np.vstack(list(chosen.values())))
    x, purposes = runs.inputs.x(unit), np.repeat(list(chosen), [len(u) for u in chosen.values()])
    # Running a point again tells nothing new unless the simulator is noisy. But a count that left
    # out the points it had seen would be biased against the likeliest ones.
    kept = runs.is_new(x) | any(one.is_noisy for one in estimates) | (purposes == COUNT)
    return AimedPoints(
        np.vstack([runs.inputs.unit(repeats), unit[kept]]),
        np.vstack([repeats, x[kept]]),
        [REPEAT] * len(repeats) + purposes[kept].tolist(),
    )


def _repeats(runs: LimitRuns, pursued: Pursued) -> Floats:
    """Return the inputs of the runs nearest a limit, if repeating them could reveal noise."""
    d = runs.inputs.d
    has_enough = len(runs.x) >= _MIN_RUNS_FOR_NOISE_TEST + _MIN_RUNS_FOR_NOISE_TEST_PER_INPUT * d
    if has_enough and not runs.has_repeats:
        for limit, estimate in pursued:
            if not estimate.is_noisy and estimate.has_scatter:
                rows = np.argsort(np.abs(runs.margins(limit)), kind="stable")
                return runs.x[rows[runs.inputs.can_give(runs.x[rows])][:_NOISE_TEST_RUNS], :d]
    return np.empty((0, d))


def _search_is_due(estimate: LimitEstimate) -> bool:
    """Tell whether searching would now help more than narrowing the known boundary would."""
    if not estimate.fit:
        return True
    margin, sampled = estimate.fit
    return (
        sampled.error < _ERROR_TO_START_SEARCH
        or sampled.high <= MIN_PROBABILITY
        or bool(sampled.value and margin.runs_needed_off_floor)
    )
