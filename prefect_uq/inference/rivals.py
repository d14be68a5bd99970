"""Local best fits that only the emulators' word keeps out of the posterior.

An emulator's error is measured near the data, and can be several times larger elsewhere. So it can
rule out a mode that is really there. A local best fit is a *rival* if it would fit as well as the
draws do, were that error a few times larger. The posterior is not settled until runs have tried it.
"""

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.inference.best_fit import BestFit
from prefect_uq.inference.failures import MIN_SUCCESS
from prefect_uq.inference.likelihood import Posterior

# Away from the posterior, an emulator's error may be this many times what it expects.
_ERROR_FACTOR = 4.0
# A point lies outside the posterior if its log density is this far below that of every draw.
_MARGIN = 3.0
# Rivals whose scores all differ by less than this are the same.
_SAME_SCORES = 0.1


def rivals(posterior: Posterior, fit: BestFit, draws: Floats) -> Floats:
    """Return the scores (n, d) of the rivals to these draws, the best-fitting first."""
    local = posterior.at_median_noises(fit.local_w, draws)
    states, count = np.vstack([local, draws]), len(local)
    log_prior = posterior.log_prior(states)
    log_density = log_prior + posterior.log_likelihood(states)
    factors = np.r_[np.full(count, _ERROR_FACTOR), np.ones(len(draws))]
    squares = sum(output.squares(states, factors) for output in posterior.outputs) - 2 * log_prior
    is_outside = log_density[:count] < log_density[count:].min() - _MARGIN
    z = posterior.unknowns.in_group(local, 0)
    z = z[is_outside & (squares[:count] <= squares[count:].max())]
    if posterior.failing and len(z):
        z = z[posterior.failing.log_success(z) > np.log(MIN_SUCCESS)]
    is_same = np.abs(z[:, None] - z).max(axis=2) < _SAME_SCORES
    return z[~np.tril(is_same, -1).any(axis=1)]
