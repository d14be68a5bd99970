"""Each input's Shapley effect, full first-order index and independent total index, on a surrogate.

These indices remain meaningful when inputs are dependent. Fix the d inputs one at a time, in some
order, and credit each with the variance that it explains beyond the inputs before it. As a share of
the output's variance,

- the mean credit over all orders is the input's Shapley effect,
- the credit when it comes first is its full first-order index, and
- the credit when it comes last is its independent total index.

The mean is estimated from random orders [1]. All draws are made in the inputs' normal scores (see
`conditional`). A linear fit to the surrogate, whose credits have a closed form, serves as a control
variate. The limits on work count operations instead of seconds, so that a seed fixes the result.

[1] The documentation of `shapleyPermRand` in the R package sensitivity, which takes the effects
    from Owen (2014), the random orders from Song et al. (2016), and the other two indices from Mara
    et al. (2015).
"""

from collections.abc import Callable
from functools import partial
from math import ceil, lcm

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from prefect_uq.arrays import TINY, Floats, Ints
from prefect_uq.cores import in_parallel
from prefect_uq.sensitivity.conditional import ConditionalSampler
from prefect_uq.sensitivity.integrate import REPLICATES, Integration
from prefect_uq.sensitivity.intervals import shapley_with_surrogate_error
from prefect_uq.sensitivity.misfit import Misfit
from prefect_uq.sensitivity.refits import RefitVariation, jackknife_error
from prefect_uq.sensitivity.saltelli import IndexEstimate, jackknife_ratio
from prefect_uq.surrogates.base import FitError
from prefect_uq.surrogates.scores import Scores
from prefect_uq.surrogates.space import inside_cube
from prefect_uq.surrogates.surrogate import Surrogate

# The names of the three indices, in the order of every axis of length 3 in this module.
KINDS = ("shapley", "full_first", "independent_total")
# A function from normal scores (n, d) to the centred outputs of several models (n, models, r), each
# output given as r numbers.
Models = Callable[[Floats], Floats]

# The most rows of each replicate, or independent repeat of the estimate, in the first stage. Each
# later stage has four times as many.
_FIRST_ROWS = 256
# The most rows of each replicate in any stage.
_MAX_ROWS = 2**14
# Draws under constraints are random, and need more rows. They get this many if that may save runs.
_MAX_CONSTRAINED_ROWS = 2**16
# The most rows that are evaluated at once for one order, which bounds the memory used.
_ROWS_AT_ONCE = 2**10
# The most cyclic shifts of one random order that are used.
_MAX_SHIFTS = 32
# With constraints, more orders are used as long as each gets this many rows.
_MIN_ROWS_PER_ORDER = 256
# The limit on arithmetic for one stage, in the units of `Model.unshared_work`.
_WORK = 2e9
# What a prediction costs for each input, in the same units, besides the surrogate's own work.
_WORK_PER_INPUT = 6
# What it costs to draw one input's value and to test it against constraints, in the same units.
_WORK_PER_TRIED_VALUE = 30
# The limit is multiplied by this if only the integration error keeps the target from being met.
_EXTRA_WORK_FACTOR = 16
# The number of random points to which the linear model is fitted.
_LINEAR_FIT_ROWS = 2048
# The limit on arithmetic for the linear model's indices. A set of orders counts as d**4.
_LINEAR_WORK = 1e8
# The most sets of balanced orders over which a replicate averages the linear model's indices.
_MAX_LINEAR_ORDER_SETS = 96
# An integration error below this is small enough, even for an exact surrogate.
_PRECISION = 0.003
# The same for an output that is estimated many times over, as in each load case.
_COARSE_PRECISION = 0.015
# The integration error is also small enough below this share of the whole error.
_NEGLIGIBLE_SHARE = 0.25
# The minimum half-width of an interval, because a few replicates can agree closely by chance.
_MIN_HALF_WIDTH = 0.0005


def shapley_indices(
    surrogate: Surrogate,
    misfit: Misfit,
    found: Integration,
    scores: Scores,
    seed: int,
    tolerance: float | None,
    is_one_of_many: bool = False,
) -> tuple[dict[str, IndexEstimate], bool]:
    """Estimate the simulator's Shapley effects and two related indices, with 95% intervals.

    They are computed on the surrogate, and returned under the names in `KINDS`. Each has shape (d,
    1) for d inputs, and describes the whole output, with variances summed over its elements. The
    full first-order and independent total indices are NaN for an independent input, where they
    would repeat its Sobol' indices.

    `found` is the result of `surrogate_indices` for the same output, and `tolerance` is the target
    for the intervals' largest half-width, if it applies to these indices. Rows are added until the
    integration error is negligible or the limit on work is reached. Raises `FitError` if the
    surrogate predicts a value that is not finite. Without a tolerance, an output that
    `is_one_of_many` is resolved less finely.

    The second result says whether the surrogate is well within the tolerance, while the integration
    error alone exceeds it. More runs of the simulator would then not help.
    """
    conditional, rng = ConditionalSampler(scores), np.random.default_rng([seed, 4])
    model, slopes = _with_linear_fit(surrogate, conditional, rng)
    of_linear = np.array(
        in_parallel(
            partial(_linear_explained_variances, slopes, scores.copula), rng.spawn(REPLICATES)
        )
    )
    affordable = _affordable_rows(surrogate, scores)
    rows = _first_rows(affordable)
    variation = _refit_variation(surrogate, conditional, rows, rng)
    precision = min(_PRECISION, (tolerance or 1) / 4)
    if is_one_of_many and not tolerance:
        precision = _COARSE_PRECISION
    is_reported = np.array([np.ones(scores.d, bool), scores.is_dependent, scores.is_dependent])
    stages, sizes = [], []
    while True:
        streams = rng.spawn(REPLICATES)
        both = np.array(
            in_parallel(partial(_explained_variances, model, conditional, rows), streams)
        )
        if not np.isfinite(both).all():
            raise FitError("it predicts values that are not finite")
        stages.append(both[:, 0] - both[:, 1])
        sizes.append(rows)
        beyond_linear = np.average(stages, axis=0, weights=sizes)
        shares = _from_replicates(beyond_linear + of_linear)
        indices = shapley_with_surrogate_error(
            shares, variation, found.refits, misfit, found.budget
        )
        # More rows would not reduce the error that the linear model's random orders cause, so that
        # error is averaged out before deciding whether to add rows.
        of_rows = _from_replicates(beyond_linear + of_linear.mean(axis=0))
        errors, wholes = (estimate.half_width[is_reported] for estimate in (of_rows, indices))
        error, whole = errors.max(), wholes.max()
        of_surrogate = np.sqrt(np.maximum(wholes**2 - errors**2, 0)).max()
        may_save_runs = tolerance is not None and of_surrogate <= tolerance < whole
        rows *= 4
        most_rows = min(_MAX_ROWS, affordable)
        if may_save_runs:
            cap = _MAX_CONSTRAINED_ROWS if scores.regions else _MAX_ROWS
            most_rows = min(cap, affordable * _EXTRA_WORK_FACTOR)
        if error <= max(precision, _NEGLIGIBLE_SHARE * whole) or rows > most_rows:
            break
    ends = np.where(is_reported[..., None], [indices.value, indices.low, indices.high], np.nan)
    of_integration = shares.half_width[is_reported].max()
    is_unresolved = tolerance is not None and (
        np.sqrt(max(whole**2 - of_integration**2, 0)) <= tolerance / 2
        and of_integration > tolerance
    )
    return {kind: IndexEstimate(*ends[:, k]) for k, kind in enumerate(KINDS)}, bool(is_unresolved)


def _affordable_rows(surrogate: Surrogate, scores: Scores) -> float:
    """Return how many points each independent repeat of the estimate can afford to evaluate."""
    predictions = REPLICATES * (scores.d + 2 * int(scores.is_dependent.sum()))
    work = predictions * (surrogate.model.unshared_work + _WORK_PER_INPUT * scores.d)
    for region in scores.regions:
        # An order needs a draw for each input but the last, and the other indices two for each.
        draws = 3 * k - 1 if (k := len(region.columns)) > 1 else 0
        work += REPLICATES * draws * k * _WORK_PER_TRIED_VALUE / region.survey.share
    return _WORK / work


def _first_rows(affordable: float) -> int:
    # Halve the rows, because `_explained_variances` may round them up to nearly twice as many.
    return int(np.clip(affordable / 2, 1, _FIRST_ROWS))


def _from_replicates(variances: Floats) -> IndexEstimate:
    """Turn independent estimates of explained variances into indices with their intervals.

    `variances` (estimates, 3, d) has the numerators of the d inputs' Shapley effects, and of their
    full first-order and independent total indices. The result has shape (3, d, 1). The Shapley
    effects' variances sum to the output's variance, so that sum is the denominator.
    """
    parts = variances[..., None]
    return jackknife_ratio(parts, parts[:, :1].sum(axis=2, keepdims=True), _MIN_HALF_WIDTH)


def approximate_shapley_indices(surrogate: Surrogate, scores: Scores) -> Floats:
    """Return a quick estimate of the surrogate's indices (3, d), without intervals.

    The rows are the d inputs' Shapley effects, and their full first-order and independent total
    indices. Every call uses the same random numbers, so that two calls can be compared.
    """
    conditional, rng = ConditionalSampler(scores), np.random.default_rng(0)
    models = _with_linear_fit(surrogate, conditional, rng)[0]
    rows = _first_rows(_affordable_rows(surrogate, scores))
    return _as_shares(_explained_variances(models, conditional, rows, rng))[0]


def _explained_variances(
    models: Models, conditional: ConditionalSampler, rows: int, rng: np.random.Generator
) -> Floats:
    """Estimate the variances (models, 3, d) in the numerators of three indices of d inputs.

    These are the Shapley effect, the full first-order index and the independent total index. The
    last two are estimated only for dependent inputs, and are zero for the others. The number of
    points, `rows`, is rounded up so that every order of the inputs gets the same power of two.
    """
    scores, orders = conditional.scores, _orders(conditional.scores, rows, rng)
    d, rows_per_order = scores.d, 2 ** int(np.ceil(np.log2(max(rows / len(orders), 1))))
    count = rows_per_order * len(orders)
    unit = qmc.Sobol(2 * d, rng=rng).random_base2(int(np.ceil(np.log2(count))))[:count]
    a, b = (scores.joint(ndtri(inside_cube(unit[:, k::2]))) for k in (0, 1))
    at_a, at_b = models(a), models(b)
    sums = np.zeros((3, d, at_a.shape[1]))

    def at(rows: slice, order: Ints, counts: range) -> Floats:
        z = conditional.draw(a[rows], b[rows], order, counts, rng)
        return models(z.reshape(-1, d)).reshape(len(counts), -1, *at_a.shape[1:])

    step = min(rows_per_order, _ROWS_AT_ONCE)
    for start in range(0, count, step):
        batch, order = slice(start, start + step), orders[start // rows_per_order]
        between = [at(batch, order, range(1, d))] if d > 1 else []
        path = np.concatenate([at_b[None, batch], *between, at_a[None, batch]])
        # Along `path`, one more input at a time is fixed at its value in `a`. Half the mean squared
        # difference from the output at `a` is the variance that the fixed inputs leave unexplained.
        unexplained = ((path - at_a[batch]) ** 2).sum(axis=(1, 3)) / 2
        sums[0, order] += unexplained[:-1] - unexplained[1:]
    for i in np.flatnonzero(scores.is_dependent):
        order = np.roll(np.arange(d), -i)
        only_it = at(slice(None), order, range(1, 2))[0]
        all_but_it = at(slice(None), order[::-1], range(d - 1, d))[0]
        sums[1, i] = (at_a * (only_it - at_b)).sum(axis=(0, 2))
        sums[2, i] = ((all_but_it - at_a) ** 2).sum(axis=(0, 2)) / 2
    return np.moveaxis(sums / count, 2, 0)


def _orders(scores: Scores, rows: int, rng: np.random.Generator) -> Ints:
    """Return the random orders of the inputs among which so many `rows` are shared.

    The control variate does not cover inputs that constraints tie together, and it matters much
    which of those comes first. So there are then more orders, and they are balanced in each block.
    """
    blocks = [region.columns for region in scores.regions if len(region.columns) > 1]
    if not blocks:
        return _balanced_orders(scores.d, rng)

    def forwards(d: int, count: int) -> Ints:
        sets = [np.split(_balanced_orders(d, rng), 2)[0] for _ in range(ceil(count / d))]
        return np.resize(np.vstack(sets), (count, d))

    sizes = [min(len(block), _MAX_SHIFTS) for block in blocks]
    multiple = lcm(*sizes) if lcm(*sizes) <= _MAX_SHIFTS else max(sizes)
    wanted = min(max(scores.d, rows // (2 * _MIN_ROWS_PER_ORDER)), _MAX_SHIFTS)
    orders = forwards(scores.d, multiple * ceil(wanted / multiple))
    for block in blocks:
        orders[np.isin(orders, block)] = np.take(block, forwards(len(block), len(orders))).ravel()
    return np.vstack([orders, orders[:, ::-1]])


def _balanced_orders(d: int, rng: np.random.Generator) -> Ints:
    """Return cyclic shifts of one random order of the d inputs, and their reverses, one to a row.

    Every input then takes every position about equally often.
    """
    starts = np.linspace(0, d, min(d, _MAX_SHIFTS), endpoint=False).astype(int)
    forwards = rng.permutation(d)[(starts[:, None] + np.arange(d)) % d]
    return np.vstack([forwards, forwards[:, ::-1]])


def _as_shares(variances: Floats) -> Floats:
    """Divide each model's variances (models, 3, d) by the sum of its Shapley variances.

    The middle axis is the kind of index, with the Shapley effect first. Its sum over the d inputs
    is the model's total variance.
    """
    return variances / (variances[:, :1].sum(axis=2, keepdims=True) + TINY)


def _pooling(surrogate: Surrogate) -> Floats:
    """Return a matrix that maps predicted principal components to a compact form of the output.

    That form has one number for each component, and the same sum of squares as the output's
    elements, which can be far more. So it gives the same indices for the output as a whole.
    """
    return np.array(np.linalg.qr(surrogate.loadings.T, mode="r")).T


def _with_linear_fit(
    surrogate: Surrogate, conditional: ConditionalSampler, rng: np.random.Generator
) -> tuple[Models, Floats]:
    """Fit a linear model of the normal scores to the surrogate, for use as a control variate.

    Returns a function that evaluates both the surrogate and the linear model, and the linear
    model's slopes, of shape (inputs, principal components of the output). The linear model's
    indices have a closed form, so the error in their Monte Carlo estimate is known, and can be
    subtracted from the estimate for the surrogate.
    """
    scores, pooling = conditional.scores, _pooling(surrogate)
    z = scores.joint(rng.standard_normal((_LINEAR_FIT_ROWS, scores.d)))
    y = surrogate.model.predict(scores.points_at(z)) @ pooling
    mean = y.mean(axis=0)
    slopes = np.linalg.lstsq(z - z.mean(axis=0), y - mean)[0]
    # The closed form assumes that fixing an input fixes its score, which is false for a discrete
    # input. If one is correlated, the slopes are set to zero, which turns the control variate off.
    slopes *= not conditional.is_correlated_discrete.any()
    # Nor does it hold for inputs that constraints restrict.
    slopes[scores.is_constrained] = 0
    centre = mean - z.mean(axis=0) @ slopes

    def models(z: Floats) -> Floats:
        y = surrogate.model.predict(scores.points_at(z)) @ pooling
        return np.stack([y - centre, z @ slopes], axis=1)

    return models, slopes


def _linear_explained_variances(slopes: Floats, copula: Floats, rng: np.random.Generator) -> Floats:
    """Return the variances (3, d) in the numerators of three indices, for a linear model.

    These are the d inputs' Shapley effects, and their full first-order and independent total
    indices. The variance that each input explains beyond those before it in an order is exact. The
    only error is that the Shapley effects average over a random sample of the orders.
    """
    d = len(copula)
    sets = int(np.clip(_LINEAR_WORK / d**4, 1, _MAX_LINEAR_ORDER_SETS))
    orders = np.vstack([_balanced_orders(d, rng) for _ in range(sets)])
    roots = np.linalg.cholesky(copula[orders[:, :, None], orders[:, None]])
    added = ((np.swapaxes(roots, 1, 2) @ slopes[orders]) ** 2).sum(axis=2)
    shapley = np.bincount(orders.ravel(), added.ravel()) / len(orders)
    first = ((copula @ slopes) ** 2).sum(axis=1)
    return np.stack([shapley, first, (slopes**2).sum(axis=1) / np.linalg.inv(copula).diagonal()])


def _refit_variation(
    surrogate: Surrogate, conditional: ConditionalSampler, rows: int, rng: np.random.Generator
) -> RefitVariation:
    """Measure how the Shapley effects and the two related indices vary among the refits.

    A refit is the surrogate fitted without one part of the runs, as in cross-validation. This is
    the counterpart of `compare_refits`, which does so for Sobol' indices.
    """
    scores, pooling, splits = conditional.scores, _pooling(surrogate), surrogate.splits

    def models(z: Floats) -> Floats:
        y = surrogate.refits.predict(scores.points_at(z)).reshape(len(z), splits, -1) @ pooling
        return np.hstack([y, y - y.mean(axis=1, keepdims=True)])

    refits, changes = np.split(_explained_variances(models, conditional, rows, rng), 2)
    index_of_changes = np.clip(_as_shares(changes.sum(axis=0, keepdims=True))[0], 0, 1)
    return RefitVariation(
        jackknife_error(_as_shares(refits))[..., None], index_of_changes[..., None]
    )
