"""Choosing the runs that would make the posterior surest.

The candidates are draws from the posterior. Points are taken one at a time, each where a run would
remove most of the emulators' variance at all the candidates, given the points already taken. The
variance at a candidate counts less once it is small beside the noise. A quarter of the points are
tempered draws, which look for other modes. While the best fit promises more than any run has given,
it comes first, so that a run is really made there.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from prefect_uq.arrays import TINY, Floats, is_new
from prefect_uq.inference.best_fit import BestFit
from prefect_uq.inference.failures import MIN_SUCCESS
from prefect_uq.inference.likelihood import Posterior
from prefect_uq.surrogates.kriging.model import JointPrediction

# The number of candidates from the posterior, unless the batch is large.
_CANDIDATES = 256
# There are at least this many candidates for each point of the batch.
_CANDIDATES_PER_POINT = 3
# One point in this many is a tempered draw.
_TEMPERED_STRIDE = 4
# The best fit is run if its log density is this much above that of the best run.
_MIN_GAIN = 0.5


@dataclass
class _Uncertain:
    """Something that runs tell about, and the worth of lessening its variance at each candidate."""

    prediction: JointPrediction
    worth: Floats


def next_points(
    posterior: Posterior,
    draws: Floats,
    tempered: Floats,
    fit: BestFit,
    tried_x: Floats,
    count: int,
    rng: np.random.Generator,
) -> Floats:
    """Return the scores of at most `count` new points, the most useful first.

    `draws` and `tempered` are states. No point has the inputs of a row of `tried_x`.
    """
    prior = posterior.prior
    size = max(_CANDIDATES, _CANDIDATES_PER_POINT * count)
    best = posterior.at_median_noises(fit.w[None], draws)
    parts = [best, _some(draws, size, rng), _some(tempered, size // _TEMPERED_STRIDE, rng)]
    states = np.vstack(parts)
    places, in_groups = np.arange(len(states)), np.array(posterior.unknowns.in_every_group(states))
    # The candidates take the groups of uses in turn.
    z, is_tempered = in_groups[places % len(in_groups), places], places > len(parts[1])
    uncertain, is_draw = _uncertain(posterior, states, z), places > 0
    is_free, chosen = is_new(prior.x(z), tried_x), []
    is_free[0] &= _is_worth_running(posterior, fit)
    for turn in range(1, count + 1):
        if not is_free.any():
            break
        pool = is_tempered == (turn % _TEMPERED_STRIDE == 0)
        pool = pool if (pool & is_free).any() else is_free
        gains = sum(
            (one.worth * (pool & is_draw))
            @ one.prediction.covariance**2
            / one.prediction.run_variance
            for one in uncertain
        )
        point = 0 if is_free[0] else int(np.argmax(np.where(pool & is_free, gains, -1)))
        chosen.append(point)
        is_free[point] = False
        for one in uncertain:
            one.prediction = one.prediction.given_run(point)
    return z[chosen]


def _is_worth_running(posterior: Posterior, fit: BestFit) -> bool:
    z = posterior.unknowns.in_group(fit.w[None], 0)
    may_fail = posterior.failing and posterior.failing.log_success(z)[0] < np.log(MIN_SUCCESS)
    return fit.gain > _MIN_GAIN and bool(posterior.prior.allows(z)[0]) and not may_fail


def _some(states: Floats, count: int, rng: np.random.Generator) -> Floats:
    return states[rng.choice(len(states), min(count, len(states)), replace=False)]


def _uncertain(posterior: Posterior, states: Floats, z: Floats) -> list[_Uncertain]:
    points, result = posterior.prior.points(z), []
    for output in posterior.outputs:
        emulator = output.observed.emulator
        shares = emulator.shares_between(points)
        # At this share of the variance, the emulator's error is as large as the noise.
        as_noise = output.noise(states) ** 2 / (output.error_sizes @ output.error_sizes + TINY)
        prediction = JointPrediction(np.zeros(len(z)), shares, emulator.nugget)
        result.append(_Uncertain(prediction, 1 / (shares.diagonal() + as_noise)))
    if posterior.failing:
        latent = posterior.failing.latent(z)
        failure = ndtr(latent.mean / np.sqrt(latent.run_variance))
        result.append(_Uncertain(latent, failure * (1 - failure) / latent.run_variance))
    return result
