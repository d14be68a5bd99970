"""Where the simulator fails. Inputs at which it gives no result cannot have given the data.

A latent function, positive where runs fail, is fitted by reliability/boundary.py. The likelihood is
multiplied by the probability that a run succeeds. If runs fail at random, the latent function is
mostly noise, and that probability is much the same everywhere.
"""

import numpy as np
from scipy.special import log_ndtr, ndtri

from prefect_uq.arrays import TINY, Floats, Ints
from prefect_uq.inference.data import Runs
from prefect_uq.inference.prior import Prior
from prefect_uq.reliability.boundary import Boundary
from prefect_uq.reliability.margin import TAIL_PROBABILITY
from prefect_uq.surrogates.kriging.model import JointPrediction

# The boundary learns from at most this many of the finished runs, and as many failed ones.
_MAX_RUNS = 160
# A local best fit is worth a run only if that run succeeds with this probability.
MIN_SUCCESS = 0.5


class FailingRegion:
    def __init__(self, prior: Prior, runs: Runs, order: Ints) -> None:
        """`order` has the finished runs from the one that fits the data best."""
        self._scores = scores = prior.scores
        finished, failed = runs.x[order[:_MAX_RUNS]], runs.failed_x[::-1][:_MAX_RUNS]
        points = np.vstack([scores.space.from_values(x) for x in (finished, failed)])
        has_failed = np.arange(len(points)) >= len(finished)
        self._boundary = Boundary(scores, points, has_failed, guide=None, is_noisy=False)

    @classmethod
    def of(cls, prior: Prior, runs: Runs, order: Ints) -> "FailingRegion | None":
        """Return None if no run has failed, or if no region can be fitted to those that have."""
        try:
            return cls(prior, runs, order) if len(runs.failed_x) else None
        except np.linalg.LinAlgError:
            return None

    def log_success(self, z: Floats) -> Floats:
        """Return the logarithm of the probability that a run at each point succeeds."""
        band = self._boundary.band(self._scores.independent(z))
        deviation = (band.high - band.value) / -ndtri(TAIL_PROBABILITY)
        return np.asarray(log_ndtr(-band.value / (deviation + TINY)), float)

    def latent(self, z: Floats) -> JointPrediction:
        return self._boundary.joint_prediction(self._scores.independent(z))
