"""From a surrogate's Sobol' indices to the simulator's, with intervals.

Write the simulator as the surrogate, plus a model error, plus noise. An index is then off in two
ways. The error may correlate by chance with the index's part of the output, which is of first
order and falls with the runs. And the error's own variance may belong to the index or not.

docs/methods.md has the formulas. The constants were set on the `SEEN` and smooth functions of
benchmarks/, as about the smallest at which every function's coverage passed 90%.
"""

from dataclasses import dataclass, replace

import numpy as np

from prefect_uq.arrays import TINY, Floats
from prefect_uq.sensitivity.misfit import Misfit
from prefect_uq.sensitivity.refits import Movement, Refits
from prefect_uq.sensitivity.saltelli import Estimate, Indices, pooled

Z = 1.96
# Standard errors of a noise's effect. A little over Z, since fitting the surrogate adds to it.
_OF_NOISE = 2.15
# A sample of heavy-tailed noise mostly understates it, by about this times the excess kurtosis over
# the runs.
_HEAVY_NOISE, _NORMAL_SCATTER = 6.0, 2.0
# Noise often comes as rare events, such as an epidemic that dies out. The runs may have missed two
# that lie two standard deviations off, unless the noise is a far smaller share than the second.
_RARE_NOISE, _SLIGHT_NOISE = 8.0, 0.02
# Multiples of the chance error's two estimates: from the residuals as if the runs were random, and
# from the refits. Each has blind spots, so they are added in squares.
_FROM_RESIDUALS, _FROM_REFITS = 1.2, 1.8
# Smoothing makes the error correlate with the output by about this much, at any number of runs.
_SMOOTHING = 0.06
# With few runs, the error's own size is unsure: a factor of 1 + this / runs allows for it.
_FEW_RUNS = 2.0
# The model error is at least these multiples of the refits' changes and the members' disagreement.
# A handful of held-out runs can all miss a narrow region in which the surrogate is wrong.
_PER_CHANGE, _PER_DISAGREEMENT = 0.5, 2.0
# The share of a model's guessed tail that counts as its error.
_PER_WILDNESS = 0.1
# The error's share in an index may be this much above or below that of the refits' changes.
_SHARE_SLACK = 0.8
# At least this share of the error may involve any input, unless paired runs have shown otherwise.
_LEAST_UNPLACED = 0.15
# A main effect hidden in the residuals may be this many standard errors above its estimate.
_HIDDEN_MAIN_EFFECT = 1.0
# An effect of up to this many standard errors may have been left out of a fit.
_OVERLOOKED = 3.0
# An error of this share of the variance may be anything, even a single input's main effect.
_ARBITRARY_ERROR = 0.5
# Twice an effect of 1.5 standard deviations, as a linear one has at the end of its range.
_REGION_LEVERAGE = 3.0


@dataclass(frozen=True)
class Budget:
    """The simulator's variance in its parts, each pooled and then per element."""

    surrogate: Floats
    missing: Floats  # the best guess at what the model error adds
    noise: Floats
    model_error: Floats  # as large as the evidence allows

    @property
    def whole(self) -> Floats:
        return self.surrogate + self.missing + self.noise


def variance_budget(found: Indices, refits: Refits, misfit: Misfit) -> Budget:
    variance, squares, repeats = pooled(found.variance), misfit.squares, misfit.repeats
    unsteady = np.maximum(
        _PER_CHANGE * refits.change_variance, _PER_DISAGREEMENT * misfit.disagreement
    )
    # Where repeats differ, the residual is noise except as far as repeats or refits show otherwise.
    noise = squares * min(repeats.share + repeats.error, 1) * repeats.differ
    noise = np.minimum(noise, np.maximum(squares - unsteady, squares * min(repeats.share, 1) / 2))
    unexplained = squares - noise
    model_error = np.maximum(unexplained, unsteady) + _PER_WILDNESS * misfit.wildness * variance
    missing = np.clip(misfit.lost_variance - noise, 0, unexplained)
    return Budget(variance, missing, noise, model_error)


def chance_error(
    of_weights: Floats, from_refits: Floats, budget: Budget, misfit: Misfit, columns: slice
) -> Floats:
    """Return the 95% reach of a quantity that moves by the mean of residual × weight.

    `of_weights` is the variance of that weight over the inputs.
    """
    per_run = of_weights * misfit.leverage[columns]
    if_correlated = np.sqrt(per_run * budget.model_error[columns])
    model = np.hypot(
        _FROM_RESIDUALS * if_correlated / np.sqrt(misfit.distinct), _FROM_REFITS * from_refits
    )
    model = model * (1 + _FEW_RUNS / misfit.distinct) + _SMOOTHING * if_correlated
    # Noise is as random as this formula takes it to be, so no design can do better.
    noise = _OF_NOISE * np.sqrt(per_run * misfit.squares[columns] / misfit.runs)
    noise *= (
        1 + _HEAVY_NOISE * np.maximum(misfit.scatter[columns] - _NORMAL_SCATTER, 0) / misfit.runs
    )
    return np.maximum(model, noise * (budget.noise[columns] / (misfit.squares[columns] + TINY)))


def noise_size_error(budget: Budget, misfit: Misfit) -> Floats:
    """Return the 95% reach of the noise's variance, as a mean of squared residuals."""
    seen = _OF_NOISE * budget.noise * np.sqrt(misfit.scatter / misfit.runs)
    rare = _RARE_NOISE / misfit.runs * np.minimum(budget.whole, budget.noise / _SLIGHT_NOISE)
    return np.hypot(seen, rare)


def with_surrogate_error(found: Indices, refits: Refits, misfit: Misfit, budget: Budget) -> Indices:
    """Turn a surrogate's indices, with their integration error, into the simulator's."""
    unplaced = np.full(len(misfit.involvement), _unplaced(refits, budget))
    unplaced = np.where(np.isnan(misfit.involvement), unplaced, misfit.involvement)[:, None]
    hidden = misfit.main_effects + _HIDDEN_MAIN_EFFECT / np.sqrt(misfit.distinct)
    hidden = np.maximum(hidden, (budget.model_error[0] / budget.whole[0] / _ARBITRARY_ERROR) ** 2)
    # Paired runs that differ may do so by an erratic main effect, which nothing else would show.
    hidden = np.minimum(np.fmax(hidden, misfit.involvement)[:, None], unplaced)

    def adjust(index: Estimate, movement: Movement, unplaced: Floats) -> Estimate:
        return _adjusted(index, movement, unplaced, misfit, budget)

    second = None
    if found.second and refits.second:
        k = len(found.second.value)
        second = adjust(found.second, refits.second, np.minimum(unplaced[:k, None], unplaced[:k]))
        for part in (second.value, second.low, second.high):
            np.fill_diagonal(part[..., 0], np.nan)
    first = adjust(found.first, refits.first, hidden)
    total = _allowing_invention(adjust(found.total, refits.total, unplaced), budget)
    return replace(found, first=first, total=total, second=second)


def _unplaced(refits: Refits, budget: Budget) -> Floats:
    """Return the share of the error that the refits' changes leave, which may involve any input."""
    placed = refits.change_variance[0] / (budget.model_error[0] + TINY)
    return np.clip(1 - placed, _LEAST_UNPLACED, 1)


def of_single_inputs(
    shares: Estimate, movement: Movement, refits: Refits, misfit: Misfit, budget: Budget
) -> Estimate:
    """Do as `with_surrogate_error` for the pooled indices of shapley.py."""
    found = _adjusted(shares, movement, _unplaced(refits, budget), misfit, budget)
    # Among correlated inputs a fit easily gives a weak effect to a partner, and then shows none.
    overlooked = _OVERLOOKED * np.sqrt(misfit.squares[0] / budget.whole[0] / misfit.distinct)
    high = np.maximum(found.high, np.minimum(found.value + overlooked**2, 1))
    return _allowing_invention(replace(found, high=high), budget)


def _adjusted(
    index: Estimate, movement: Movement, unplaced: Floats, misfit: Misfit, budget: Budget
) -> Estimate:
    columns = slice(index.value.shape[-1])
    whole, variance = budget.whole[columns], budget.surrogate[columns]
    error, likely = budget.model_error[columns], np.nan_to_num(movement.of_changes)
    # A surrogate that found nothing has no indices, though the output has.
    part = np.nan_to_num(index.value) * variance
    value = (part + likely * budget.missing[columns]) / whole

    def if_error_had(share: Floats) -> Floats:
        return (part + share * error) / (variance + budget.noise[columns] + error)

    most = np.minimum(likely * (1 + _SHARE_SLACK) + unplaced, 1)
    least = likely * (1 - _SHARE_SLACK) * (1 - unplaced)
    above, below = if_error_had(most) - value, value - if_error_had(least)
    # The surrogate may also have invented part of what it shows.
    wrong = error / whole
    below = np.maximum(below, _SHARE_SLACK * likely * (1 - value) * wrong)
    weights = 4 * np.maximum(value * (1 - 2 * value) + value**2 * variance / whole, 0) / whole
    explained = variance / whole
    sampling = np.sqrt(
        chance_error(weights, movement.error * explained, budget, misfit, columns) ** 2
        + (value * noise_size_error(budget, misfit)[columns] / whole) ** 2
        + (np.nan_to_num(index.half_width, nan=1.0) * explained) ** 2
    )
    # The error's share is itself a sample estimate, which counts once that share is large.
    unsure = 2 * Z * np.sqrt(np.maximum(wrong * (1 - wrong), 0) / misfit.distinct)
    low, high = (
        value + sign * (np.hypot(sampling, reach) + unsure * reach)
        for sign, reach in ((-1, np.maximum(below, 0)), (1, np.maximum(above, 0)))
    )
    return Estimate.between(value, low, high)


def _allowing_invention(total: Estimate, budget: Budget) -> Estimate:
    """A total index no larger than the model error may be nothing but that error."""
    wrong = (budget.model_error / budget.whole)[: total.value.shape[-1]]
    least = np.maximum(2 * (total.value - wrong), 0)
    return replace(total, low=np.minimum(total.low, least))


def allowance_for_region(index: Floats, probability: float) -> Floats:
    """Return how far an index moves if the output is one deviation off in a region this likely.

    That adds its own variance, and correlates with the index's part, which may be extreme there.
    """
    return probability * (1 + _REGION_LEVERAGE * np.sqrt(index * (1 - index)))


def noise_share(misfit: Misfit, budget: Budget, refits: Refits) -> Estimate:
    """Return E[Var(Y | inputs)] / Var(Y), with the elements pooled."""
    whole, repeats, pooled_only = budget.whole[:1], misfit.repeats, slice(1)
    share = budget.noise[:1] / whole
    of_variance = chance_error(
        4 * budget.surrogate[:1], refits.variance_error[:1], budget, misfit, pooled_only
    )
    sampling = (
        np.hypot(share * of_variance, (1 - share) * noise_size_error(budget, misfit)[:1]) / whole
    )
    # Only the repeats can tell noise from a fine pattern that no surrogate has followed.
    least, most = (
        np.clip(repeats.share + sign * Z * repeats.error, 0, 1) * misfit.squares[:1] / whole
        for sign in (-1, 1)
    )
    below, above = np.maximum(share - least, 0), np.maximum(most - share, 0)
    # That the residual is all noise is no rare event, so the two reaches add up on that side.
    return Estimate.between(share, share - np.hypot(sampling, below), share + sampling + above)
