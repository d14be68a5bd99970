"""Any output after the data: its values at draws from the posterior, with the emulator's error."""

from dataclasses import dataclass, replace

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.inference.emulation import best_emulator, near_first
from prefect_uq.inference.prior import Prior

# This share of each score's prior variance is added to the draws' covariance, to keep it definite.
_JITTER = 1e-10
# An element's unit is its spread over the runs, but at least this share of the largest spread.
_MIN_UNIT_SHARE = 0.05


@dataclass(frozen=True)
class Prediction:
    """One output's m elements at n draws."""

    values: Floats  # (n, m)
    # The error at a draw is its scale times a standard normal sum of the rows of `errors`.
    scales: Floats  # (n,)
    errors: Floats  # (k, m)
    # The scale, likewise, of a noisy simulator's scatter from run to run, or else 0.
    noise_scale: float

    def take(self, rows: slice) -> "Prediction":
        return replace(self, values=self.values[rows], scales=self.scales[rows])

    def with_errors(self, rng: np.random.Generator) -> Floats:
        """Return the values, each with an error of its own. Their spread holds all uncertainty."""
        scales = np.hypot(self.scales, self.noise_scale)[:, None]
        return self.values + scales * self._patterns(len(self.values), rng)

    def possible(self, rng: np.random.Generator) -> Floats:
        """Return the values that one possible simulator would give.

        Its error has the same sign at every draw, which moves a probability most. The spread of a
        figure over several of these is therefore a cautious measure of the figure's error.
        """
        values = self.values + self.scales[:, None] * self._patterns(1, rng)
        if self.noise_scale:
            values += self.noise_scale * self._patterns(len(values), rng)
        return values

    def _patterns(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.standard_normal((count, len(self.errors))) @ self.errors


def predict(prior: Prior, z: Floats, x: Floats, y: Floats, is_noisy: bool = False) -> Prediction:
    """Predict an output at the scores z, from its values y (runs, m) at the runs x.

    For a prediction after the data, z comes from `Prior.in_another_use`. Runs with NaN are left
    out, and at least `emulation.MIN_RUNS` must remain.
    """
    covariance = np.atleast_2d(np.cov(z.T)) + _JITTER * np.eye(prior.d)
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (prior.z(x) - z.mean(axis=0)).T)
    order = np.argsort((whitened**2).sum(axis=0), kind="stable")
    spread = y[np.isfinite(y).all(axis=1)].std(axis=0)
    units = np.maximum(spread, _MIN_UNIT_SHARE * spread.max() or 1.0)
    space = prior.scores.space
    with np.errstate(all="ignore"):
        emulator = best_emulator(near_first(space, space.from_values(x), y, units, order))
        components, shares = emulator.components_and_share(prior.points(z))
        values = emulator.components.outputs(components)
    noise_share = emulator.nugget * is_noisy
    scales = np.sqrt(shares + emulator.nugget - noise_share)
    return Prediction(values, scales, emulator.errors, float(np.sqrt(noise_share)))
