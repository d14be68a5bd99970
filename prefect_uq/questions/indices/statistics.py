"""An output's mean, standard deviation and quantiles, with 95% intervals."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from prefect_uq.arrays import TINY, Bools, Floats
from prefect_uq.sensitivity.integrate import REPLICATES, Integration
from prefect_uq.sensitivity.intervals import Z_95, noise_variance_half_width, sampling_half_width
from prefect_uq.sensitivity.misfit import Misfit
from prefect_uq.sensitivity.refits import jackknife_error
from prefect_uq.surrogates.base import blocks
from prefect_uq.surrogates.bounds import outer_bounds
from prefect_uq.surrogates.rounding import varying
from prefect_uq.surrogates.surrogate import Surrogate

QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_LEVELS = np.array(QUANTILES)[:, None]
# The quantiles use as many draws of the surrogate as give this many values over all elements...
_MAX_VALUES = 4_000_000
# ...but at least this many draws...
_MIN_DRAWS = 512
# ...and at most this many.
_MAX_DRAWS = 2**16
# Turns the standard deviation among the integration's independent Sobol' sequences into a 95%
# half-width of their mean.
_OF_REPLICATES = stats.t.ppf(0.975, REPLICATES - 1) / np.sqrt(REPLICATES - 1)
# No half-width is below this many standard deviations, since those sequences can agree by accident.
_MIN_HALF_WIDTH = 0.001
# A quantile with fewer runs than this beyond it rests on the surrogate's extrapolation.
_MIN_RUNS_BEYOND = 3
# Such a quantile may be off by this multiple of the residuals of the most extreme runs.
_EXTRAPOLATION_FACTOR = 2.5
# A quantile is kept within the runs' range if all runs would lie to one side of it with a
# probability below this.
_ALL_ON_ONE_SIDE = 0.025
# A quantile's half-width has this multiple of the error from runs predicted on its wrong side...
_CROSSING_FACTOR = 1.7
# ...and this multiple of the jackknife error from refitting the surrogate.
_REFIT_FACTOR = 1.5
# The runs refute a surrogate whose mean is this many standard errors from theirs...
_REFUTING_ERRORS = 5.0
# ...or whose standard deviation is this many times theirs...
_REFUTING_RATIO = 3.0
# ...though the second only if its cv_error is above this.
_MIN_REFUTABLE_ERROR = 0.02


@dataclass(frozen=True)
class Statistics:
    """An output's mean, standard deviation and quantiles, with their 95% intervals.

    Each array's first axis has the value, then the interval's two ends. Its last axis runs over the
    output's m elements.
    """

    mean: Floats
    std: Floats
    quantiles: Floats  # (3, levels, m)

    def widened(self, probability: float, bounds: tuple[Floats, Floats]) -> "Statistics":
        """Allow for the output being one standard deviation off in a region of this probability."""
        shift = np.array([0, -1, 1])[:, None] * probability * self.std[0]
        quantiles = self.quantiles + shift[:, None] / _normal_density(_LEVELS) * np.sqrt(
            _LEVELS * (1 - _LEVELS)
        )
        low, high = np.minimum(bounds[0], self.quantiles), np.maximum(bounds[1], self.quantiles)
        std = np.maximum(self.std + 2 * shift, 0)
        return Statistics(self.mean + shift, std, np.clip(quantiles, low, high))


def _normal_density(levels: Floats) -> Floats:
    return stats.norm.pdf(stats.norm.ppf(levels))


def of_runs(y: Floats) -> Statistics:
    """Return the statistics of y (runs, elements), with the intervals of a random sample.

    A space-filling design is at least as accurate as a random sample, so these are cautious.
    """
    n, mean, varies = len(y), y.mean(axis=0), varying(y)
    size = np.abs(y - mean).max(axis=0) + TINY
    scaled = (y - mean) / size * varies
    std, half_width = scaled.std(axis=0), stats.t.ppf(0.975, n - 1) / np.sqrt(max(n - 1, 1))
    # A sample underrates its own kurtosis, so it is taken to be no lower than a normal one's.
    kurtosis = np.maximum((scaled**4).mean(axis=0) / (std**4 + TINY), 3)
    factor = np.exp(half_width * np.sqrt(kurtosis - 1) / 2)
    std, ordered = std * size, np.sort(y, axis=0)
    ranks = stats.binom.ppf([[0.025], [0.975]], n, QUANTILES).astype(int) + np.array([[0], [1]])
    # An interval that goes beyond the smallest or largest run ends at twice that run's distance
    # from the nearer quartile, further out.
    ends = 3 * ordered[[0, -1]] - 2 * np.quantile(y, [0.25, 0.75], axis=0)
    ends = np.clip(ends, *outer_bounds(y, y))
    intervals = np.vstack([ends[:1], ordered, ends[1:]])[ranks]
    return Statistics(
        mean + np.array([[0], [-1], [1]]) * half_width * std,
        np.stack([std, std / factor, std * factor]),
        np.concatenate([np.quantile(y, QUANTILES, axis=0)[None], intervals]),
    )


def of_surrogate(surrogate: Surrogate, found: Integration, misfit: Misfit, y: Floats) -> Statistics:
    """Return the statistics integrated on a surrogate, with intervals that include its error."""
    budget, refits, elements = found.budget, found.refits, slice(1, None)
    loadings, variance = surrogate.loadings, budget.whole[elements]
    means = found.components.mean(axis=1)
    centred = found.components - means.mean(axis=0)
    covariances = centred.transpose(0, 2, 1) @ centred / centred.shape[1]
    variances = np.stack([(c @ loadings * loadings).sum(axis=0) for c in covariances])

    def half_width(
        weights: Floats, from_refits: Floats, replicates: Floats, least: Floats
    ) -> Floats:
        sampling = sampling_half_width(weights, from_refits[elements], budget, misfit, elements)
        return np.hypot(sampling, np.maximum(_OF_REPLICATES * replicates.std(axis=0), least))

    unweighted = 1 / misfit.leverage[elements]
    of_mean = half_width(
        unweighted, refits.mean_error, means @ loadings, _MIN_HALF_WIDTH * variance**0.5
    )
    of_tail = max(found.of_surrogate.tail_error, misfit.extrapolated_share / 2)
    least = max(2 * _MIN_HALF_WIDTH, of_tail) * variance
    of_variance = np.hypot(
        half_width(4 * budget.surrogate[elements], refits.variance_error, variances, least),
        noise_variance_half_width(budget, misfit)[elements],
    )
    missing, error = budget.missing[elements], budget.model_error[elements]
    below, above = (
        np.hypot(of_variance, np.maximum(missing, error / 2)),
        np.hypot(of_variance, error - missing),
    )
    mean = found.of_surrogate.mean + np.array([[0], [-1], [1]]) * of_mean
    quantiles = surrogate.centre + surrogate.size * _quantiles(surrogate, found)
    outer = outer_bounds(y, y[surrogate.weights > 0])
    # A bound that the surrogate has not accepted must not cut off its statistics either.
    (floor, ceiling), varies = surrogate.bounds, varying(y)
    outer = (
        np.where(varies, np.minimum(outer[0], floor), outer[0]),
        np.where(varies, np.maximum(outer[1], ceiling), outer[1]),
    )
    quantiles[0] = np.clip(quantiles[0], *surrogate.bounds)
    # With enough runs, one of them almost surely lies beyond a quantile, whatever the surrogate.
    has_lower, has_higher = (
        side**surrogate.distinct < _ALL_ON_ONE_SIDE for side in (1 - _LEVELS, _LEVELS)
    )
    lowest, highest = (
        np.minimum(y.min(axis=0), quantiles[0]),
        np.maximum(y.max(axis=0), quantiles[0]),
    )
    quantiles = np.clip(
        quantiles, np.where(has_lower, lowest, -np.inf), np.where(has_higher, highest, np.inf)
    )
    return Statistics(
        np.clip(surrogate.centre + surrogate.size * mean, *outer),
        surrogate.size * np.sqrt(np.maximum([variance, variance - below, variance + above], 0)),
        np.clip(quantiles, *outer),
    )


def is_refuted(found: Statistics, surrogate: Surrogate) -> Bools:
    """Tell for each element whether the runs themselves contradict its mean or deviation."""
    mean = surrogate.centre + surrogate.size * surrogate.mean(surrogate.deviations)
    std = surrogate.size * np.sqrt(surrogate.variance(surrogate.deviations))
    error = np.maximum(std, found.std[0]) / np.sqrt(surrogate.distinct)
    wrong_mean = np.abs(found.mean[0] - mean) > _REFUTING_ERRORS * error
    wrong_std = (found.std[0] > _REFUTING_RATIO * std) & (surrogate.cv_error > _MIN_REFUTABLE_ERROR)
    return (wrong_mean | wrong_std) & (std > 0)


def draw_outputs(surrogate: Surrogate, predicted: Floats, elements: slice = slice(None)) -> Floats:
    """Turn the surrogate's predictions at random inputs into draws of the simulator's output.

    Both have the shape (points, elements), and are centred and scaled as the surrogate's are. Each
    draw takes the real result of a run whose held-out prediction was similar, and shifts it by the
    difference between the two predictions. This changes nothing for an exact surrogate. For an
    inexact one, it restores the noise, separate modes and pile-up at a bound that the runs show.
    """
    if not surrogate.squared_error.any():
        return predicted
    held_out, results = _by_prediction(surrogate, elements)
    n, rng = len(results), np.random.default_rng(0)
    window = max(1, round(np.sqrt(n) / 3))
    lower, upper = (np.clip(np.arange(n) + step * window, 0, n - 1) for step in (-2, 2))
    # Where results pile up at a bound, they change less than the predictions do. The shift is
    # scaled by this local slope of results against predictions.
    ordered = np.sort(results, axis=0)
    slopes = (ordered[upper] - ordered[lower]) / (held_out[upper] - held_out[lower] + TINY)
    places = np.column_stack(
        [np.searchsorted(*pair) for pair in zip(held_out.T, predicted.T, strict=True)]
    )
    near = np.clip(places, window, n - window) + rng.integers(-window, window, (len(places), 1))
    result, prediction, slope = (
        np.take_along_axis(values, near, axis=0)
        for values in (results, held_out, np.minimum(slopes, 1))
    )
    return result + slope * (predicted - prediction)


def _by_prediction(surrogate: Surrogate, elements: slice) -> tuple[Floats, Floats]:
    """Return the held-out predictions in rising order, and those runs' results."""
    rows = surrogate.weights > 0
    results = surrogate.deviations[rows, elements]
    held_out = results - surrogate.residuals[rows, elements]
    order = np.argsort(held_out, axis=0, kind="stable")
    return np.take_along_axis(held_out, order, axis=0), np.take_along_axis(results, order, axis=0)


def _quantiles(surrogate: Surrogate, found: Integration) -> Floats:
    count = int(np.clip(_MAX_VALUES // len(surrogate.centre), _MIN_DRAWS, _MAX_DRAWS))
    components = found.components[:, : count // REPLICATES]
    parts = []
    for elements in blocks(len(surrogate.centre), count // 8):
        loadings = surrogate.loadings[:, elements]
        predicted = components.reshape(-1, len(loadings)) @ loadings
        draws = draw_outputs(surrogate, predicted, elements)
        value = np.quantile(draws, QUANTILES, axis=0)
        replicates = np.quantile(draws.reshape(REPLICATES, -1, draws.shape[1]), QUANTILES, axis=1)
        refitted = np.quantile(found.refits.predictions[:, :count] @ loadings, QUANTILES, axis=1)
        symmetric = np.hypot(
            np.maximum(
                _OF_REPLICATES * replicates.std(axis=1), _MIN_HALF_WIDTH * draws.std(axis=0)
            ),
            _REFIT_FACTOR * jackknife_error(refitted.transpose(1, 0, 2)),
        )
        below, above = _crossing_half_widths(surrogate, elements, predicted, draws, value)
        parts.append(
            [value, value - np.hypot(symmetric, below), value + np.hypot(symmetric, above)]
        )
    return np.concatenate(parts, axis=-1)


def _crossing_half_widths(
    surrogate: Surrogate, elements: slice, predicted: Floats, draws: Floats, value: Floats
) -> tuple[Floats, Floats]:
    """Return how far each quantile may lie below and above `value`, given how few the runs are.

    A residual only makes a quantile uncertain if it puts a run on the other side of it.
    """
    held_out, results = _by_prediction(surrogate, elements)
    n, ordered = surrogate.distinct, np.sort(draws, axis=0)
    crossings = np.stack([((draws <= v) != (predicted <= v)).mean(axis=0) for v in value])
    shift = _CROSSING_FACTOR * np.sqrt(np.minimum(crossings, _LEVELS * (1 - _LEVELS)) / n)
    ends = []
    for sign in (-1, 1):
        ranks = np.clip((_LEVELS + sign * shift) * len(draws), 0, len(draws) - 1).astype(int)
        ends.append(np.abs(np.take_along_axis(ordered, ranks, axis=0) - value))
    # The local error at each level comes from the nearest eighth of the runs, or at least six.
    squares = (results - held_out) ** 2 * surrogate.squared_error[elements].astype(bool)
    nearest = np.argsort(np.abs(np.linspace(0, 1, len(squares)) - _LEVELS), axis=1)
    local = np.sqrt(squares[nearest[:, : max(6, len(squares) // 8)]].mean(axis=1))
    in_tail = n * np.minimum(_LEVELS, 1 - _LEVELS) < _MIN_RUNS_BEYOND
    below, above = (
        np.where(in_tail, _EXTRAPOLATION_FACTOR * local, np.minimum(end, Z_95 * local))
        for end in ends
    )
    return below, above
