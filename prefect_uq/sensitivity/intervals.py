"""Turns a surrogate's Sobol' indices into estimates of the simulator's, with 95% intervals.

Write the simulator's output as surrogate + model error + noise. An index of the surrogate then
differs from the simulator's for three reasons, whose half-widths are added in quadrature:

- Sampling error. Over the finitely many runs, the residual correlates by chance with the part of
  the output that the index measures. This is of first order in the residual, and falls as runs are
  added.
- Attribution. The model error has a variance of its own, of which an unknown share belongs to the
  index. Fitting the surrogate again without some runs suggests that share (see `refits`).
- Integration error, from estimating the surrogate's indices with finitely many points.

The formulas are this package's own approximations, and docs/methods.md describes them. The
constants were tuned on the smooth and the `SEEN` functions of benchmarks/, to about the smallest
values at which the intervals' coverage exceeded 90% on every function.
"""

from dataclasses import dataclass, replace

import numpy as np

from prefect_uq.arrays import TINY, Floats
from prefect_uq.sensitivity.misfit import Misfit
from prefect_uq.sensitivity.refits import Refits, RefitVariation
from prefect_uq.sensitivity.saltelli import IndexEstimate, Indices, pooled

# The half-width of a 95% normal interval, in standard errors.
Z_95 = 1.96
# The same for errors that noise causes. It is a little larger, because noise also disturbs the fit.
_NOISE_Z = 2.15
# A sample usually understates heavy-tailed noise. The relative shortfall is about this factor times
# the excess kurtosis, divided by the number of runs.
_HEAVY_TAIL_FACTOR = 6.0
# The value of `Misfit.variance_of_squares` for normal residuals.
_NORMAL_VARIANCE_OF_SQUARES = 2.0
# Noise often comes as rare events, such as an epidemic that dies out. Intervals allow for the runs
# having missed two events of two standard deviations each, whose squares sum to this.
_MISSED_EVENT_SQUARES = 8.0
# If noise is a smaller share of the variance than this, that allowance shrinks in proportion.
_SLIGHT_NOISE_SHARE = 0.02
# Multiplies the standard error found from the residuals, as if the runs were a random sample.
_RESIDUAL_ERROR_FACTOR = 1.2
# Multiplies the standard error found by the jackknife over the refits, which are the surrogates
# that cross-validation fits, each without a part of the runs.
_REFIT_ERROR_FACTOR = 1.8
# A surrogate smooths the output, so its error has about this correlation with the output however
# many runs there are.
_SMOOTHING_CORRELATION = 0.06
# With few runs, the size of the model error is itself uncertain. For n independent points, its
# effect is multiplied by 1 + this / n.
_SMALL_SAMPLE_CORRECTION = 2.0
# The model error's variance is at least this multiple of the variance among the refits.
_REFIT_VARIANCE_FACTOR = 0.5
# The model error's variance is at least this multiple of the variance among the averaged models.
_DISAGREEMENT_FACTOR = 2.0
# This share of the variance from predictions far outside the runs' range counts as model error.
_EXTRAPOLATION_ERROR_SHARE = 0.1
# The share of the model error that belongs to an index may differ by this relative amount from the
# share that the refits suggest.
_ATTRIBUTION_TOLERANCE = 0.8
# At least this share of the model error may depend on any input, unless runs that changed the input
# have shown otherwise.
_MIN_UNATTRIBUTED_SHARE = 0.15
# A main effect that remains in the residuals may be this many standard errors above its estimate.
_RESIDUAL_MAIN_EFFECT_Z = 1.0
# A fit may have omitted an effect of up to this many standard errors.
_OMITTED_EFFECT_Z = 3.0
# Once the model error is this share of the variance, all of it may be one input's main effect.
_ARBITRARY_ERROR_SHARE = 0.5
# Scales the covariance between an index's effect and a shift of the output in a small region. A
# covariance counts twice, and a linear effect is about 1.5 standard deviations at its extremes.
_REGION_LEVERAGE = 3.0


@dataclass(frozen=True)
class VarianceBudget:
    """The simulator's variance, split into parts.

    For an output of m elements, each part has shape (1 + m,): the sum over the elements, and then
    each element's own value.
    """

    # The variance of the surrogate's predictions.
    surrogate: Floats
    # The best estimate of the variance that the surrogate fails to reproduce, apart from noise.
    missing: Floats
    # The variance of the simulator's noise.
    noise: Floats
    # A cautious estimate of that same variance, never below `missing`, which sizes the intervals.
    model_error: Floats

    @property
    def whole(self) -> Floats:
        """The best estimate of the simulator's total variance."""
        return self.surrogate + self.missing + self.noise


def variance_budget(found: Indices, refits: Refits, misfit: Misfit) -> VarianceBudget:
    """Split the simulator's variance into the surrogate's variance, model error and noise.

    The model error is the part of the output that the surrogate fails to reproduce, apart from
    noise. `found` holds the surrogate's own indices and variance. `misfit` summarises its
    cross-validation residuals, and `refits` says how it varies when fitted again without some runs.
    """
    variance, squares, repeats = pooled(found.variance), misfit.squares, misfit.repeats
    # The held-out runs can all miss a narrow region in which the surrogate is wrong, so the
    # differences among the refitted surrogates, and among the models that the surrogate averages,
    # set a lower bound on the model error.
    min_model_error = np.maximum(
        _REFIT_VARIANCE_FACTOR * refits.change_variance, _DISAGREEMENT_FACTOR * misfit.disagreement
    )
    # If repeated runs differ, as much of the residual counts as noise as they allow. The lower
    # bound on the model error can reduce that, but not below half of the noise that they measured.
    noise = squares * min(repeats.share + repeats.error, 1) * repeats.differ
    noise = np.minimum(
        noise, np.maximum(squares - min_model_error, squares * min(repeats.share, 1) / 2)
    )
    unexplained = squares - noise
    model_error = (
        np.maximum(unexplained, min_model_error)
        + _EXTRAPOLATION_ERROR_SHARE * misfit.extrapolated_share * variance
    )
    missing = np.clip(misfit.lost_variance - noise, 0, unexplained)
    return VarianceBudget(variance, missing, noise, model_error)


def sampling_half_width(
    weight_variance: Floats,
    refit_error: Floats,
    budget: VarianceBudget,
    misfit: Misfit,
    columns: slice,
) -> Floats:
    """Return the 95% half-width of a statistic's error from having only finitely many runs.

    To first order, the error of a mean, a variance or an index is the average over the runs of
    residual × weight, where the weight is a function of the inputs. `weight_variance` is the
    variance of that weight, and `refit_error` is the statistic's jackknife standard error over
    surrogates fitted without parts of the runs. The arrays in `budget` and `misfit` hold a value
    for the whole output and then one for each element, and `columns` selects among those.

    The result is the larger of the half-widths that the surrogate's own error and the simulator's
    noise cause.
    """
    per_run = weight_variance * misfit.leverage[columns]
    if_correlated = np.sqrt(per_run * budget.model_error[columns])
    # Each of the two estimates can miss errors that the other detects, so both are included.
    model = np.hypot(
        _RESIDUAL_ERROR_FACTOR * if_correlated / np.sqrt(misfit.independent_points),
        _REFIT_ERROR_FACTOR * refit_error,
    )
    model = (
        model * (1 + _SMALL_SAMPLE_CORRECTION / misfit.independent_points)
        + _SMOOTHING_CORRELATION * if_correlated
    )
    # Noise is independent from run to run, so a space-filling design does not reduce its effect.
    noise = _NOISE_Z * np.sqrt(per_run * misfit.squares[columns] / misfit.runs)
    excess_kurtosis = np.maximum(
        misfit.variance_of_squares[columns] - _NORMAL_VARIANCE_OF_SQUARES, 0
    )
    noise *= 1 + _HEAVY_TAIL_FACTOR * excess_kurtosis / misfit.runs
    return np.maximum(model, noise * (budget.noise[columns] / (misfit.squares[columns] + TINY)))


def noise_variance_half_width(budget: VarianceBudget, misfit: Misfit) -> Floats:
    """Return the 95% half-width of the estimated noise variance.

    It combines the sampling error of a mean of squared residuals with an allowance for rare, large
    events that no run has shown.
    """
    seen = _NOISE_Z * budget.noise * np.sqrt(misfit.variance_of_squares / misfit.runs)
    event_variance = np.minimum(budget.whole, budget.noise / _SLIGHT_NOISE_SHARE)
    rare = _MISSED_EVENT_SQUARES / misfit.runs * event_variance
    return np.hypot(seen, rare)


def with_surrogate_error(
    found: Indices, refits: Refits, misfit: Misfit, budget: VarianceBudget
) -> Indices:
    """Return the simulator's indices, given the surrogate's own indices `found`.

    The intervals of `found` hold only the integration error. Those returned also allow for the
    surrogate's own error and the simulator's noise. `refits` says how the indices vary when the
    surrogate is fitted again without some runs, and `misfit` summarises its held-out residuals.
    """
    unattributed = np.full(len(misfit.involvement), _unattributed_share(refits, budget))
    unattributed = np.where(np.isnan(misfit.involvement), unattributed, misfit.involvement)[:, None]
    # Only the part of the error that is a main effect can add to a first-order index.
    margin = _RESIDUAL_MAIN_EFFECT_Z / np.sqrt(misfit.independent_points)
    as_main_effect = misfit.main_effects + margin
    as_main_effect = np.maximum(
        as_main_effect, (budget.model_error[0] / budget.whole[0] / _ARBITRARY_ERROR_SHARE) ** 2
    )
    # If repeating runs with some inputs changed also changed the residual, the cause may be a main
    # effect too irregular for `misfit.main_effects` to detect.
    as_main_effect = np.minimum(np.fmax(as_main_effect, misfit.involvement)[:, None], unattributed)

    def adjust(
        index: IndexEstimate, variation: RefitVariation, unattributed: Floats
    ) -> IndexEstimate:
        return _simulator_index(index, variation, unattributed, misfit, budget)

    second = None
    if found.second and refits.second:
        k = len(found.second.value)
        second = adjust(
            found.second, refits.second, np.minimum(unattributed[:k, None], unattributed[:k])
        )
        for part in (second.value, second.low, second.high):
            np.fill_diagonal(part[..., 0], np.nan)
    first = adjust(found.first, refits.first, as_main_effect)
    total = _allow_for_spurious_effect(adjust(found.total, refits.total, unattributed), budget)
    return replace(found, first=first, total=total, second=second)


def _unattributed_share(refits: Refits, budget: VarianceBudget) -> Floats:
    """Return the share of the surrogate's error variance that may depend on any input.

    The surrogate's predictions vary when it is fitted again without some runs. That variance
    accounts for part of its error, and shows which inputs that part depends on. Nothing is known
    about the rest.
    """
    attributed = refits.change_variance[0] / (budget.model_error[0] + TINY)
    return np.clip(1 - attributed, _MIN_UNATTRIBUTED_SHARE, 1)


def shapley_with_surrogate_error(
    shares: IndexEstimate,
    variation: RefitVariation,
    refits: Refits,
    misfit: Misfit,
    budget: VarianceBudget,
) -> IndexEstimate:
    """Return the simulator's Shapley effects and related indices, given the surrogate's `shares`.

    The intervals are widened as `with_surrogate_error` widens those of total indices. `variation`
    says how `shares` vary when the surrogate is fitted again without some runs.
    """
    found = _simulator_index(shares, variation, _unattributed_share(refits, budget), misfit, budget)
    # A fit can credit a weak input's effect to an input that is correlated with it, and show no
    # effect for the weak one. The upper end allows for an effect too small for the runs to resolve.
    omitted = _OMITTED_EFFECT_Z * np.sqrt(
        misfit.squares[0] / budget.whole[0] / misfit.independent_points
    )
    high = np.maximum(found.high, np.minimum(found.value + omitted**2, 1))
    return _allow_for_spurious_effect(replace(found, high=high), budget)


def _simulator_index(
    index: IndexEstimate,
    variation: RefitVariation,
    unattributed: Floats,
    misfit: Misfit,
    budget: VarianceBudget,
) -> IndexEstimate:
    """Convert one kind of index of the surrogate into the simulator's, with its 95% interval.

    The surrogate fails to reproduce some of the simulator's variance. `budget.missing` is the best
    estimate of that variance, and `budget.model_error` is a cautious one. The share of it that is
    likely due to each input, or group of inputs, comes from `variation`, which compares surrogates
    fitted without different parts of the runs.

    Each index gains its likely share of the best estimate. Its interval combines the sampling and
    integration errors with the range of shares of the cautious estimate that it could have.
    `unattributed` is how much more than the likely share that may be.
    """
    columns = slice(index.value.shape[-1])
    whole, variance = budget.whole[columns], budget.surrogate[columns]
    error, likely_share = budget.model_error[columns], np.nan_to_num(variation.index_of_changes)
    # A constant surrogate has NaN indices even though the output varies. They count as zero.
    partial_variance = np.nan_to_num(index.value) * variance
    value = (partial_variance + likely_share * budget.missing[columns]) / whole

    def index_if_error_share(share: Floats) -> Floats:
        return (partial_variance + share * error) / (variance + budget.noise[columns] + error)

    max_share = np.minimum(likely_share * (1 + _ATTRIBUTION_TOLERANCE) + unattributed, 1)
    min_share = likely_share * (1 - _ATTRIBUTION_TOLERANCE) * (1 - unattributed)
    above, below = index_if_error_share(max_share) - value, value - index_if_error_share(min_share)
    # Part of the effect that the surrogate shows may be its own error, which lowers the index.
    error_fraction = error / whole
    below = np.maximum(below, _ATTRIBUTION_TOLERANCE * likely_share * (1 - value) * error_fraction)
    weight_variance = (
        4 * np.maximum(value * (1 - 2 * value) + value**2 * variance / whole, 0) / whole
    )
    explained = variance / whole
    refit_error = variation.standard_error * explained
    from_runs = sampling_half_width(weight_variance, refit_error, budget, misfit, columns)
    from_noise = value * noise_variance_half_width(budget, misfit)[columns] / whole
    from_integration = np.nan_to_num(index.half_width, nan=1.0) * explained
    sampling = np.sqrt(from_runs**2 + from_noise**2 + from_integration**2)
    # The model error's fraction of the variance is itself estimated from the runs. Its sampling
    # error widens the interval noticeably only when that fraction is large.
    fraction_variance = np.maximum(error_fraction * (1 - error_fraction), 0)
    relative_error = 2 * Z_95 * np.sqrt(fraction_variance / misfit.independent_points)
    low, high = (
        value + sign * (np.hypot(sampling, attribution) + relative_error * attribution)
        for sign, attribution in ((-1, np.maximum(below, 0)), (1, np.maximum(above, 0)))
    )
    return IndexEstimate.between(value, low, high)


def _allow_for_spurious_effect(total: IndexEstimate, budget: VarianceBudget) -> IndexEstimate:
    """Lower the intervals of total indices that could be nothing but the surrogate's error.

    The lower end becomes zero for an index no larger than the fraction of the variance that the
    surrogate's error may make up. Above that, it is at most twice the index's excess over that
    fraction.
    """
    error_fraction = (budget.model_error / budget.whole)[: total.value.shape[-1]]
    least = np.maximum(2 * (total.value - error_fraction), 0)
    return replace(total, low=np.minimum(total.low, least))


def allowance_for_region(index: Floats, probability: float) -> Floats:
    """Return how far an index could move because the output is unknown in a region of the inputs.

    The region has the given probability, and the output there is assumed to be off by one standard
    deviation. That shift adds variance of its own, and it also covaries with the effect that the
    index measures, which may be at its most extreme in the region.
    """
    return probability * (1 + _REGION_LEVERAGE * np.sqrt(index * (1 - index)))


def noise_share(misfit: Misfit, budget: VarianceBudget, refits: Refits) -> IndexEstimate:
    """Return the noise's share of the variance, E[Var(Y | inputs)] / Var(Y).

    For an array output, both variances are summed over its elements first.
    """
    whole, repeats, pooled_only = budget.whole[:1], misfit.repeats, slice(1)
    share = budget.noise[:1] / whole
    of_variance = sampling_half_width(
        4 * budget.surrogate[:1], refits.variance_error[:1], budget, misfit, pooled_only
    )
    sampling = (
        np.hypot(share * of_variance, (1 - share) * noise_variance_half_width(budget, misfit)[:1])
        / whole
    )
    # Only repeated runs can distinguish noise from fine detail that the surrogate has missed, so
    # the uncertainty of their estimate enters the interval.
    least, most = (
        np.clip(repeats.share + sign * Z_95 * repeats.error, 0, 1) * misfit.squares[:1] / whole
        for sign in (-1, 1)
    )
    below, above = np.maximum(share - least, 0), np.maximum(most - share, 0)
    # The residual is quite often all noise, which puts the true share at the top of its range. On
    # that side the two errors are therefore added directly instead of in quadrature.
    return IndexEstimate.between(share, share - np.hypot(sampling, below), share + sampling + above)
