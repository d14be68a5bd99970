"""Choosing Kriging's hyperparameters. Every use of Kriging tunes it in the same steps.

1. `search` compares input scales, kernels and the output warp on the first runs.
2. `with_directions` optionally adds a kernel that learns directions across the input axes.
3. `refine` continues the optimisation of each choice on more runs.

A caller chooses only the families of kernels, and whether the output may be warped. The cost of
the likelihood grows as the cube of the runs, so callers put the most informative runs first.
"""

from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.cores import in_parallel
from prefect_uq.surrogates.base import Data
from prefect_uq.surrogates.kriging.hyperparameters import Hyperparameters
from prefect_uq.surrogates.kriging.kernels import KERNELS, Slanted
from prefect_uq.surrogates.kriging.likelihood import maximise_likelihood
from prefect_uq.surrogates.kriging.model import Kriging
from prefect_uq.surrogates.warp import Warp

# No step of the tuning uses more runs than this.
MAX_TUNING_RUNS = 320
# The search uses this many runs, unless there are many inputs.
_SEARCH_RUNS = 128
# With many inputs, the search uses this many runs for each.
_SEARCH_RUNS_PER_INPUT = 5
# Directions are learnt from at most this many runs.
_DIRECTION_RUNS = 256
# The optimiser's iterations when it starts from the prior mean.
_SEARCH_ITERATIONS = 60
# The optimiser's iterations when it starts from hyperparameters that were tuned on other runs.
_REFINE_ITERATIONS = 25
# The search returns at most this many alternatives to its best choice, besides the unwarped one.
_MAX_ALTERNATIVES = 2
# An alternative is dropped if its log likelihood is lower than the best by more than this.
_MAX_LIKELIHOOD_DEFICIT = 25.0
# The step of the finite differences that estimate a model's gradient, in standard deviations.
_GRADIENT_STEP = 0.05


def search_runs(data: Data) -> Data:
    """Return the first runs, as many as the search uses."""
    count = max(_SEARCH_RUNS, min(_SEARCH_RUNS_PER_INPUT * data.space.d, MAX_TUNING_RUNS))
    return data.take(slice(count))


def search(
    data: Data, families: Sequence[str], warp: Warp | None, inputs: tuple[int, ...] | None = None
) -> list[Hyperparameters]:
    """Return a shortlist of tuned hyperparameters for these families of kernels.

    Each family is tried with the Gaussian correlation on every input scale, and then with the
    Matérn correlation on the best scale. The shortlist has the likeliest of these, best first. If
    they were given a `warp` to start from, it ends with the best kernel tuned without a warp.

    `inputs` restricts the kernels to those inputs. The radial Gaussian kernel still uses all of
    them, in case an important one was left out.
    """
    data, cost = search_runs(data), attrgetter("cost")

    def tuned(choices: list[tuple[str, int]], warp: Warp | None) -> list[Hyperparameters]:
        def tune(choice: tuple[str, int]) -> Hyperparameters:
            kernel, scale = choice
            used = None if kernel == "radial gaussian" else inputs
            start = Hyperparameters.initial(KERNELS[kernel], data.space.d, scale, warp, used)
            return maximise_likelihood(data, start, _SEARCH_ITERATIONS)

        return in_parallel(tune, choices, worthwhile=data.is_worth_threads)

    scales = data.space.scales
    tried = tuned([(f"{family} gaussian", scale) for scale in scales for family in families], warp)
    best = min(tried, key=cost)
    tried += tuned([(f"{family} matern52", best.scale) for family in families], best.warp)
    best, *others = sorted(tried, key=cost)
    close = [other for other in others if other.cost < best.cost + _MAX_LIKELIHOOD_DEFICIT]
    # The likelihood can favour a warp that predicts badly, so the unwarped output is always kept.
    unwarped = tuned([(best.kernel.name, best.scale)], None) if warp else []
    return [best, *close[:_MAX_ALTERNATIVES], *unwarped]


def with_directions(data: Data, tuned: Hyperparameters, points: Floats) -> Hyperparameters:
    """Tune a slanted kernel, which also measures distance along a few learnt directions.

    The directions start as those in which the model with the `tuned` hyperparameters is steepest,
    on average over `points`.
    """
    data = data.take(slice(_DIRECTION_RUNS))
    tuned = tuned.covering(data.y)
    model, columns = Kriging(data, tuned), tuned.columns(data.space.d)
    unmoved, *moved = model.mixed(points, points + _GRADIENT_STEP, [[], *([i] for i in columns)])
    slopes = (np.stack(moved) - unmoved).reshape(len(columns), -1)
    slopes[data.space.categorical[columns]] = 0
    eigenvectors = np.linalg.eigh(slopes @ slopes.T)[1].T[::-1]
    steepest = eigenvectors[: Slanted.direction_count(len(columns))]
    start = Hyperparameters.initial(
        KERNELS["slanted matern52"], data.space.d, tuned.scale, tuned.warp, tuned.inputs
    )
    # The steepest direction should dominate at first. So the input axes start with longer
    # correlation lengths than usual, and each further direction starts with a smaller weight.
    log_rates = start.theta[: len(columns)] - 2
    directions = steepest * 0.5 / np.arange(1, len(steepest) + 1)[:, None] ** 2
    start = replace(start, theta=np.r_[log_rates, directions.ravel()])
    return maximise_likelihood(data, start, _SEARCH_ITERATIONS)


def refine(data: Data, start: Hyperparameters) -> Hyperparameters:
    """Continue tuning from `start`, on `data`. Its warp must be defined at all of these runs."""
    return maximise_likelihood(data.take(slice(MAX_TUNING_RUNS)), start, _REFINE_ITERATIONS)


def likelihood_cost(data: Data, kernel: str) -> float:
    """Return the negative log posterior of one kernel without a warp, to compare sets of values."""
    start = Hyperparameters.initial(KERNELS[kernel], data.space.d, data.space.scales[0], None)
    return maximise_likelihood(data, start, _REFINE_ITERATIONS).cost
