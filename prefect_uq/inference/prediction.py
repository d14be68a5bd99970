"""Any output after the data: its values at draws from the posterior, with the emulator's error.

An emulator is chosen for its leave-one-out error, which therefore flatters it. So a second one is
chosen and fitted without some of the runs. If it misses those by more than it expects to, the first
one's error is enlarged by as much.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from prefect_uq.arrays import TINY, Bools, Floats, Ints
from prefect_uq.inference.emulation import MIN_RUNS, best_emulator, near_first
from prefect_uq.inference.emulator import Emulator
from prefect_uq.inference.prior import Prior

# This share of each score's prior variance is added to the draws' covariance, to keep it definite.
_JITTER = 1e-10
# An element's unit is its spread over the runs, but at least this share of the largest spread.
_MIN_UNIT_SHARE = 0.05
# A spread below this share of an output's size is only rounding.
_ROUNDING = 1e-9
# The runs among the draws count as near, up to this many.
_MAX_NEAR_RUNS = 128
# This many runs are held out...
_HELD_OUT_RUNS = 8
# ...but at most this share of all.
_MAX_HELD_OUT_SHARE = 1 / 3
# The predictions count as tested if at least this many of those were drawn as the draws were.
_MIN_TESTING_RUNS = 3


@dataclass(frozen=True)
class Prediction:
    """One output's m elements at n draws."""

    values: Floats  # (n, m)
    # The error at a draw is its scale times a standard normal sum of the rows of `errors`.
    scales: Floats  # (n,)
    errors: Floats  # (k, m)
    # The scale, likewise, of a noisy simulator's scatter from run to run, or else 0.
    noise_scale: float

    def with_errors(self, rng: np.random.Generator) -> Floats:
        """Return the values, each with an error of its own. Their spread holds all uncertainty."""
        scales = np.hypot(self.scales, self.noise_scale)[:, None]
        return self.values + scales * self._patterns(len(self.values), rng)

    def scatter(self, rng: np.random.Generator) -> Floats | float:
        """Return what a noisy simulator might add to each value."""
        return self.noise_scale and self.noise_scale * self._patterns(len(self.values), rng)

    def possible(self, count: int, factor: float, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield the values of `count` possible simulators, if the errors are `factor` times these.

        Each one's error has the same sign at every draw, which moves a probability most. The spread
        of a figure over them is therefore a cautious measure of the figure's error.
        """
        evenly = ndtri((np.arange(count) + 0.5) / count)
        normals = rng.permuted(np.tile(evenly, (len(self.errors), 1)), axis=1).T
        values = self.values + self.scatter(rng)
        for pattern in factor * normals @ self.errors:
            yield values + self.scales[:, None] * pattern

    def error_size(self, units: Floats | float = 1.0) -> float:
        """Return the root mean square, over the draws, of the length of the error."""
        return float(np.sqrt(np.mean(self.scales**2)) * np.linalg.norm(self.errors / units))

    def _patterns(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.standard_normal((count, len(self.errors))) @ self.errors


class Predictor:
    """One output's emulator for the region of some draws z, from its values y (runs, m) at runs x.

    After the data, z comes from `Prior.in_another_use`. Runs with NaN are left out, and at least
    `emulation.MIN_RUNS` must remain. `is_aimed` marks the runs that were made for such predictions.
    """

    def __init__(
        self, prior: Prior, z: Floats, x: Floats, y: Floats, is_aimed: Bools, is_noisy: bool
    ) -> None:
        self._prior, self._x, self._y, self._is_noisy = prior, x, y, is_noisy
        root = np.linalg.cholesky(np.atleast_2d(np.cov(z.T)) + _JITTER * np.eye(prior.d))
        distances, of_draws = (
            (np.linalg.solve(root, (scores - z.mean(axis=0)).T) ** 2).sum(axis=0)
            for scores in (prior.z(x), z)
        )
        is_known = np.array(np.isfinite(y).all(axis=1))
        # The discrete inputs of a run have only one of the scores that their values stand for.
        slack = np.count_nonzero(prior.is_discrete)
        self._is_among_draws = is_known & (distances <= of_draws.max() + slack)
        self.runs_among_draws = int(self._is_among_draws.sum())
        # A limit often lies in a tail, and the runs made there must not count as far.
        order = np.lexsort((distances, ~(is_aimed & self._is_among_draws)))
        self._order = order[is_known[order]]
        spread = y[is_known].std(axis=0)
        self._units = np.maximum(spread, _MIN_UNIT_SHARE * spread.max() or 1.0)
        self.emulator = self._fit(self._order)

    def at(self, z: Floats) -> Prediction:
        return self._predict(self.emulator, self._prior.points(z))

    def tested_at(self, z: Floats, testing_rows: list[Ints]) -> "TestedPrediction":
        """Predict with and without the latest runs of the first list that has enough of them.

        Each list has runs that were drawn much as z was, in the order in which they were made.
        Failing those, some of the nearest runs are held out.
        """
        usable = (rows[self._is_among_draws[rows]] for rows in testing_rows)
        testing = next((rows for rows in usable if len(rows) >= _MIN_TESTING_RUNS), None)
        runs, now = len(self._order), self.at(z)
        count = min(_HELD_OUT_RUNS, int(_MAX_HELD_OUT_SHARE * runs), runs - MIN_RUNS)
        if count <= 0:
            return TestedPrediction(self, now, now.values, 1.0, False)
        held = self._order[: 2 * count : 2] if testing is None else testing[-count:]
        earlier = self._fit(self._order[~np.isin(self._order, held)])
        values = self._predict(earlier, self._prior.points(z)).values
        excess = self._excess(earlier, held, now)
        return TestedPrediction(self, now, values, excess, testing is not None)

    def _excess(self, earlier: Emulator, held: Ints, now: Prediction) -> float:
        """Return how many times larger than expected the held-out runs' errors are, or 1."""
        expected = self._predict(earlier, self._prior.scores.space.from_values(self._x[held]))
        misses = np.linalg.norm((self._y[held] - expected.values) / self._units, axis=1)
        sizes = np.hypot(expected.scales, expected.noise_scale)
        sizes *= np.linalg.norm(expected.errors / self._units)
        excess = np.sqrt(np.mean((misses / (sizes + TINY)) ** 2))
        # The full emulator has seen any surprise, and may have enlarged its own error already.
        most = np.sqrt(np.mean(misses**2)) / (now.error_size(self._units) + TINY)
        return float(max(min(excess, most), 1.0))

    def _fit(self, order: Ints) -> Emulator:
        space = self._prior.scores.space
        runs = near_first(space, space.from_values(self._x), self._y, self._units, order)
        among_draws = min(int(self._is_among_draws[order].sum()), _MAX_NEAR_RUNS)
        return best_emulator(replace(runs, near=max(runs.near, among_draws)))

    def _predict(self, emulator: Emulator, points: Floats) -> Prediction:
        components, shares = emulator.components_and_share(points)
        noise_share = emulator.nugget * self._is_noisy
        scales = np.sqrt(shares + emulator.nugget - noise_share)
        values = emulator.components.outputs(components)
        return Prediction(values, scales, emulator.errors, float(np.sqrt(noise_share)))


@dataclass(frozen=True)
class TestedPrediction:
    """A prediction, and what came of holding some runs out."""

    predictor: Predictor
    prediction: Prediction
    # The values of an emulator that was chosen and fitted without those runs.
    earlier_values: Floats
    # The factor by which the prediction's error is to be enlarged.
    excess: float
    # Whether those runs were drawn as the draws were, and so could test the prediction.
    is_tested: bool

    @cached_property
    def error_share(self) -> float:
        """The error as a share of the output's standard deviation over the draws, at most 1."""
        one = self.prediction
        error, noise = one.error_size(), one.noise_scale * np.linalg.norm(one.errors)
        spread = np.sqrt(one.values.var(axis=0).sum() + noise**2 + error**2)
        is_rounding = spread <= _ROUNDING * np.linalg.norm(one.values[0])
        return 0.0 if is_rounding else float(min(self.excess * error / spread, 1.0))

    def unseen_share(self, tail: float) -> float:
        """Return the share of the draws at which the output may be unlike its prediction.

        An emulator that misses the runs has not found the output's form, so its normal errors do
        not rule out a peak between them. Only the runs among the draws do, with the risk `tail`.

        Once runs have tested the error e, a share of the spread, that is taken at its word. But it
        may still be all in one place, as at a jump: a whole spread at the share e² of the draws.
        """
        runs = self.predictor.runs_among_draws
        unvisited = 1 - tail ** (1 / runs) if runs else 1.0
        return min(self.error_share**2 if self.is_tested else self.error_share, unvisited)
