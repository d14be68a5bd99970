"""Ordinary Kriging: a Gaussian process with an unknown constant mean, and its predictive variance.

Each output column, after an optional warp, is modelled as t(x) = μ + σ Z(x) + noise. Z is a
Gaussian process of unit variance whose correlation is the kernel k. The columns share the kernel
and the nugget, and each has its own μ and σ².

Notation, with the names that the code uses:

    t   targets           the n runs' outputs after the warp
    τ   nugget            the variance of the noise, as a share of σ²
    K                     the runs' correlation matrix, plus τ on its diagonal
    P                     K⁻¹ − K⁻¹ 1 1ᵀ K⁻¹ / (1ᵀ K⁻¹ 1), the inverse with the mean projected out
    R   root              a matrix such that P = RᵀR
    w   weights           P t, the weight of each run in a prediction
    σ²  process_variance  tᵀ P t / (n − 1)
    r                     the correlations of a point x with the runs
    c                     K 1 / n, each run's correlation with the average of all runs

The prediction at x is μ + rᵀw. Its error, without the noise of a new run, has the covariance

    σ² [k(x, x') − mean(r) − mean(r') + mean(c) − (r − c)ᵀ P (r' − c)],

which includes the uncertainty of μ. If the runs I are held out, their residuals are (P_II)⁻¹ w_I,
so cross-validation needs no further factorisation.

Sources: scikit-learn's `GaussianProcessRegressor`, which follows Rasmussen and Williams (2006),
gives the same mean and covariance when a very large constant is added to its kernel. The manual of
the R package DiceKriging (`leaveOneOut.km`) describes the held-out formula, after Dubrule (1983).
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import TINY, Bools, Floats, Ints
from prefect_uq.surrogates.base import Data, Model, blocks, fold_rows
from prefect_uq.surrogates.graph.points import GraphPoints
from prefect_uq.surrogates.graph.tensors import Tensor
from prefect_uq.surrogates.kriging.graph import between_graph
from prefect_uq.surrogates.kriging.hyperparameters import MAX_NUGGET, Hyperparameters
from prefect_uq.surrogates.kriging.kernels import Product
from prefect_uq.surrogates.kriging.likelihood import projected_inverse_root

# The smallest predictive variance, as a share of the process variance. That share is computed as a
# difference of numbers near 1, so anything smaller would be rounding error.
_MIN_VARIANCE_SHARE = 1e-14
# The nugget is multiplied by this each time the correlation matrix cannot be factorised.
_NUGGET_GROWTH = 100


@dataclass(frozen=True)
class JointPrediction:
    """The joint normal distribution of one output column at n points.

    `covariance` (n, n) leaves out the noise, whose variance in each run is `noise_variance`.
    """

    mean: Floats
    covariance: Floats
    noise_variance: float

    @property
    def run_variance(self) -> Floats:
        """The variance of the result of a new run at each point, including the noise."""
        return np.maximum(self.covariance.diagonal(), 0) + self.noise_variance + TINY

    def given_run(self, point: int, information: float = 1.0) -> "JointPrediction":
        """Return the distribution once a run at this point is planned.

        The new covariance does not depend on the run's result, and the mean is left as it is.
        `information` is the share of an exact result's effect that the run will have.
        """
        gain = information * self.covariance[point] / self.run_variance[point]
        covariance = self.covariance - np.outer(gain, self.covariance[point])
        return JointPrediction(self.mean, covariance, self.noise_variance)


class Kriging(Model):
    """Kriging through the runs in `data`, with fixed hyperparameters.

    `predict`, `mixed` and `held_out` return outputs. Everything that involves a variance is on the
    warped scale, where the errors are normal. `hyperparameters.unwarp` converts from that scale.

    `extra_nuggets` adds to the nugget of each run, which then has less weight than the others.
    """

    def __init__(
        self, data: Data, hyperparameters: Hyperparameters, extra_nuggets: Floats | float = 0.0
    ) -> None:
        self.hyperparameters, n = hyperparameters, len(data)
        self.inputs = self._columns = hyperparameters.columns(data.space.d)
        self._runs = self._coordinates(data.points)
        self._categorical = data.space.categorical[self._columns]
        self.work = 2.0 * n
        # This sizes the blocks of a prediction. Only a product kernel's cost grows with the inputs.
        is_product = isinstance(hyperparameters.kernel, Product)
        self._values_per_point = n * (len(self._columns) // 2 + 1 if is_product else 1)

        self._matrix = np.vstack([self._with_runs(data.points[rows]) for rows in self._blocks(n)])
        self._matrix[np.diag_indices(n)] += extra_nuggets
        self._root, nugget = _factorise(self._matrix, hyperparameters.nugget)
        self._targets = hyperparameters.warped(data.y)
        whitened = self._root @ self._targets
        self._weights = self._root.T @ whitened
        self._mean = (self._targets - self._matrix @ self._weights).mean(axis=0)
        self._runs_with_average = self._matrix.mean(axis=0) + nugget / n
        # These two have one value for each output column.
        self.process_variance: Floats = (whitened**2).sum(axis=0) / (n - 1)
        self.noise_variance: Floats = nugget * self.process_variance

    @property
    def unshared_work(self) -> float:
        return 2.0 * self._values_per_point

    def predict(self, points: Floats) -> Floats:
        parts = [
            self._with_runs(points[rows]) @ self._weights for rows in self._blocks(len(points))
        ]
        return self.hyperparameters.unwarp(np.vstack(parts) + self._mean)

    def graph(self, points: GraphPoints) -> Tensor:
        tuned = self.hyperparameters
        x = [points.coordinate(i, tuned.scale) for i in self._columns]
        correlations = between_graph(tuned.kernel, tuned.theta, x, self._runs, self._categorical)
        targets = correlations @ self._weights + self._mean
        return tuned.warp.inverse_graph(targets) if tuned.warp else targets

    def mean_and_variance(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the predictive mean and variance on the warped scale, each of shape (n, m).

        The variance is that of the underlying function. Add `noise_variance` for a new run.
        """
        means, shares = np.empty((len(points), len(self._mean))), np.empty(len(points))
        for rows in self._blocks(len(points)):
            means[rows], with_average, whitened = self._prediction_terms(points[rows])
            explained = np.einsum("ij,ij->i", whitened, whitened)
            shares[rows] = 1 - 2 * with_average + self._runs_with_average.mean() - explained
        return means, np.outer(np.maximum(shares, _MIN_VARIANCE_SHARE), self.process_variance)

    def joint_prediction(self, points: Floats, column: int = 0) -> JointPrediction:
        """Return the distribution of one output column at these points, on the warped scale."""
        mean, variance, covariance = self.with_covariances(points, points, column)
        np.fill_diagonal(covariance, variance)
        return JointPrediction(mean, covariance, float(self.noise_variance[column]))

    def with_covariances(
        self, points: Floats, others: Floats, column: int = 0
    ) -> tuple[Floats, Floats, Floats]:
        """Return one column's mean and variance at the points, and its covariances with `others`.

        All are on the warped scale, and leave out the noise.
        """
        terms, average = self._prediction_terms(points), self._runs_with_average.mean()
        means, with_average, whitened = terms
        _, others_with_average, others_whitened = (
            terms if others is points else self._prediction_terms(others)
        )
        shares = self.correlations(points, others) - others_with_average - with_average[:, None]
        shares += average - whitened @ others_whitened.T
        own = 1 - 2 * with_average + average - np.einsum("ij,ij->i", whitened, whitened)
        variance = self.process_variance[column]
        return means[:, column], variance * np.maximum(own, _MIN_VARIANCE_SHARE), variance * shares

    def correlations(self, points: Floats, others: Floats) -> Floats:
        """Return the kernel's value for every pair of one of `points` and one of `others`."""
        kernel, theta = self.hyperparameters.kernel, self.hyperparameters.theta
        both = self._coordinates(points), self._coordinates(others)
        return kernel.between(theta, *both, self._categorical)

    def mixed(self, a: Floats, b: Floats, subsets: Sequence[Sequence[int]]) -> Floats:
        kernel, theta = self.hyperparameters.kernel, self.hyperparameters.theta
        # Subsets that differ only in inputs which the model ignores give the same predictions, so
        # those are computed once.
        moved = [tuple(k for k, i in enumerate(self._columns) if i in subset) for subset in subsets]
        distinct = list(dict.fromkeys(moved))
        result = np.empty((len(distinct), len(a), self._weights.shape[1]))
        for rows in self._blocks(len(a)):
            both = self._coordinates(a[rows]), self._coordinates(b[rows])
            each = kernel.mixed(theta, *both, self._runs, self._categorical, distinct)
            for k, correlations in enumerate(each):
                result[k, rows] = correlations @ self._weights
        outputs = self.hyperparameters.unwarp(result + self._mean)
        return outputs[[distinct.index(subset) for subset in moved]]

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Return each run's residual when it alone is held out, and its expected variance.

        Both are on the warped scale and have shape (n, m). The variance includes the noise.
        """
        precisions = (self._root**2).sum(axis=0)[:, None]
        return self._weights / precisions, self.process_variance / precisions

    def held_out(self, folds: Ints) -> Floats:
        """Predict each run from the runs of the other folds, with the same hyperparameters."""
        targets = self._targets.copy()
        for rows in fold_rows(folds):
            targets[rows] -= self._held_out_residuals(rows)
        return self.hyperparameters.unwarp(targets)

    def refits(self, splits: Sequence[Bools]) -> Model:
        """Return one model that gives, side by side, the predictions made without each split.

        Leaving runs out changes only the weights and the mean, so the kernel is evaluated once.
        """
        weights, means = [], []
        for split in splits:
            change = self._root.T @ (self._root[:, split] @ self._held_out_residuals(split))
            weights.append(self._weights - change)
            means.append((self._targets - self._matrix @ weights[-1])[~split].mean(axis=0))
        model = copy(self)
        model._weights, model._mean = np.hstack(weights), np.hstack(means)
        return model

    def _held_out_residuals(self, rows: Bools | Ints) -> Floats:
        columns = self._root[:, rows]
        return np.asarray(np.linalg.solve(columns.T @ columns, self._weights[rows]), float)

    def _prediction_terms(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the predictive mean, and the two terms from which its covariance is computed.

        In the module's notation, those terms are mean(r) and R (r − c), with a row for each point.
        """
        correlations = self._with_runs(points)
        whitened = (correlations - self._runs_with_average) @ self._root.T
        return correlations @ self._weights + self._mean, correlations.mean(axis=1), whitened

    def _coordinates(self, points: Floats) -> Floats:
        return np.ascontiguousarray(points[:, self._columns, self.hyperparameters.scale].T)

    def _with_runs(self, points: Floats) -> Floats:
        """Return the correlation of each point with each training run."""
        kernel, theta = self.hyperparameters.kernel, self.hyperparameters.theta
        return kernel.between(theta, self._coordinates(points), self._runs, self._categorical)

    def _blocks(self, n: int) -> list[slice]:
        return list(blocks(n, self._values_per_point))


def _factorise(correlations: Floats, nugget: float) -> tuple[Floats, float]:
    """Return the root of the projected inverse, and the nugget with which it could be computed.

    A nugget that was tuned on fewer runs can be too small to keep the matrix of all runs positive
    definite under rounding. It is then raised until the factorisation succeeds.
    """
    identity = np.eye(len(correlations))
    while True:
        try:
            return projected_inverse_root(correlations + nugget * identity)[0], nugget
        except np.linalg.LinAlgError:
            if (nugget := nugget * _NUGGET_GROWTH) > MAX_NUGGET:
                raise
