"""Each input's Shapley effect, full first-order index and independent total, on a surrogate.

Inputs are made known one at a time, in some order, and each is credited with the variance that it
explains beyond those before it (Owen, 2014; Song, Nelson and Staum, 2016). The mean over all orders
is its Shapley effect. Coming first gives its full first-order index, and last its independent
total.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from prefect_uq.arrays import TINY, Floats, Ints
from prefect_uq.cores import in_parallel
from prefect_uq.sensitivity.conditional import Conditional
from prefect_uq.sensitivity.integrate import REPLICATES, Integration
from prefect_uq.sensitivity.intervals import of_single_inputs
from prefect_uq.sensitivity.misfit import Misfit
from prefect_uq.sensitivity.refits import Movement, jackknife_error
from prefect_uq.sensitivity.saltelli import Estimate, ratio
from prefect_uq.surrogates.base import FitError
from prefect_uq.surrogates.fitting import Surrogate
from prefect_uq.surrogates.scores import Scores
from prefect_uq.surrogates.space import inside_cube

KINDS = ("shapley", "full_first", "independent_total")
# Maps scores (n, d) to several models' centred outputs (n, models, components).
Models = Callable[[Floats], Floats]

# Rows of each replicate at first, and at most. Each further stage has four times as many.
_FIRST_ROWS, _MOST_ROWS, _ROWS_AT_ONCE = 256, 2**14, 2**10
_MOST_STARTS = 32
# Bounds on arithmetic, not on time, so that a seed fixes the result. Besides the surrogate's own
# work, a prediction costs this much for each input.
_WORK, _PLANE_WORK, _WORK_PER_INPUT = 2e9, 1e8, 6
# The bound is this many times higher if the integration error alone may miss the tolerance.
_EXTRA_WORK = 16
_PLANE_ROWS, _MOST_PLANE_SETS = 2048, 96
# An integration error is small enough below the first, or below this share of the surrogate's.
_PRECISION, _SMALL_SHARE = 0.003, 0.25
# Eight replicates can agree by chance, and promise digits that are not there.
_LEAST_REACH = 0.0005


def each_input(
    surrogate: Surrogate,
    misfit: Misfit,
    found: Integration,
    scores: Scores,
    seed: int,
    tolerance: float | None,
) -> dict[str, Estimate]:
    """Return the simulator's `KINDS`, each (d, 1), with an array's elements pooled.

    The last two are NaN for an independent input, whose Sobol' indices they would only repeat.
    """
    conditional, rng = Conditional(scores), np.random.default_rng([seed, 4])
    model, plane = _with_plane(surrogate, conditional, rng)
    of_plane = np.array(
        in_parallel(partial(_explained_by_plane, plane, scores.copula), rng.spawn(REPLICATES))
    )
    affordable = _affordable_rows(surrogate, scores)
    rows = _first_rows(affordable)
    movement = _movement(surrogate, conditional, rows, rng)
    precision = min(_PRECISION, (tolerance or 1) / 4)
    known = np.array([np.ones(scores.d, bool), scores.is_correlated, scores.is_correlated])
    stages, sizes = [], []
    while True:
        streams = rng.spawn(REPLICATES)
        both = np.array(in_parallel(partial(explained, model, conditional, rows), streams))
        if not np.isfinite(both).all():
            raise FitError("it predicts values that are not finite")
        stages.append(both[:, 0] - both[:, 1])
        sizes.append(rows)
        beyond_plane = np.average(stages, axis=0, weights=sizes)
        shares = _from_replicates(beyond_plane + of_plane)
        indices = of_single_inputs(shares, movement, found.refits, misfit, found.budget)
        # More rows would not lessen the error of the plane's own orders.
        of_rows = _from_replicates(beyond_plane + of_plane.mean(axis=0))
        errors, wholes = (estimate.half_width[known] for estimate in (of_rows, indices))
        error, whole = errors.max(), wholes.max()
        of_surrogate = np.sqrt(np.maximum(wholes**2 - errors**2, 0)).max()
        may_save_runs = tolerance is not None and of_surrogate <= tolerance < whole
        rows *= 4
        if error <= max(precision, _SMALL_SHARE * whole) or rows > min(
            _MOST_ROWS, affordable * (_EXTRA_WORK if may_save_runs else 1)
        ):
            break
    ends = np.where(known[..., None], [indices.value, indices.low, indices.high], np.nan)
    return {kind: Estimate(*ends[:, k]) for k, kind in enumerate(KINDS)}


def _affordable_rows(surrogate: Surrogate, scores: Scores) -> float:
    predictions = REPLICATES * (scores.d + 2 * int(scores.is_correlated.sum()))
    return _WORK / (predictions * (surrogate.model.unshared_work + _WORK_PER_INPUT * scores.d))


def _first_rows(affordable: float) -> int:
    # `explained` rounds its rows up, to nearly twice as many.
    return int(np.clip(affordable / 2, 1, _FIRST_ROWS))


def _from_replicates(variances: Floats) -> Estimate:
    """Return the shares (3, d, 1), with their error, of the replicates' variances."""
    parts = variances[..., None]
    return ratio(parts, parts[:, :1].sum(axis=2, keepdims=True), _LEAST_REACH)


def rough_shares(surrogate: Surrogate, scores: Scores) -> Floats:
    """Return the surrogate's `KINDS` (3, d) from few draws, which are the same at every call."""
    conditional, rng = Conditional(scores), np.random.default_rng(0)
    models = _with_plane(surrogate, conditional, rng)[0]
    rows = _first_rows(_affordable_rows(surrogate, scores))
    return _as_shares(explained(models, conditional, rows, rng))[0]


def explained(
    models: Models, conditional: Conditional, rows: int, rng: np.random.Generator
) -> Floats:
    """Return the variance (models, 3, d) of each of the `KINDS`, from about so many rows."""
    scores, orders = conditional.scores, _balanced_orders(conditional.scores.d, rng)
    d, each = scores.d, 2 ** int(np.ceil(np.log2(max(rows / len(orders), 1))))
    count = each * len(orders)
    unit = qmc.Sobol(2 * d, rng=rng).random_base2(int(np.ceil(np.log2(count))))[:count]
    a, b = (scores.own(ndtri(inside_cube(unit[:, k::2]))) for k in (0, 1))
    at_a, at_b = models(a), models(b)
    sums = np.zeros((3, d, at_a.shape[1]))

    def at(rows: slice, order: Ints, counts: range) -> Floats:
        z = conditional.keeping(a[rows], b[rows], order, counts, rng)
        return models(z.reshape(-1, d)).reshape(len(counts), -1, *at_a.shape[1:])

    step = min(each, _ROWS_AT_ONCE)
    for start in range(0, count, step):
        some, order = slice(start, start + step), orders[start // each]
        between = [at(some, order, range(1, d))] if d > 1 else []
        path = np.concatenate([at_b[None, some], *between, at_a[None, some]])
        # Half the mean squared change is the variance that the inputs kept so far leave.
        left = ((path - at_a[some]) ** 2).sum(axis=(1, 3)) / 2
        sums[0, order] += left[:-1] - left[1:]
    for i in np.flatnonzero(scores.is_correlated):
        order = np.roll(np.arange(d), -i)
        only_it = at(slice(None), order, range(1, 2))[0]
        all_but_it = at(slice(None), order[::-1], range(d - 1, d))[0]
        sums[1, i] = (at_a * (only_it - at_b)).sum(axis=(0, 2))
        sums[2, i] = ((all_but_it - at_a) ** 2).sum(axis=(0, 2)) / 2
    return np.moveaxis(sums / count, 2, 0)


def _balanced_orders(d: int, rng: np.random.Generator) -> Ints:
    """Return a random order from each of its starts, both ways, so that inputs share the places."""
    starts = np.linspace(0, d, min(d, _MOST_STARTS), endpoint=False).astype(int)
    forwards = rng.permutation(d)[(starts[:, None] + np.arange(d)) % d]
    return np.vstack([forwards, forwards[:, ::-1]])


def _as_shares(variances: Floats) -> Floats:
    """Divide each model's variances (models, 3, d) by its whole, the sum of its Shapley effects."""
    return variances / (variances[:, :1].sum(axis=2, keepdims=True) + TINY)


def _pooling(surrogate: Surrogate) -> Floats:
    """Return what turns the components into numbers whose squares add up as the elements' do."""
    return np.array(np.linalg.qr(surrogate.loadings.T, mode="r")).T


def _with_plane(
    surrogate: Surrogate, conditional: Conditional, rng: np.random.Generator
) -> tuple[Models, Floats]:
    """Return the surrogate beside the plane in the scores that fits it best, and its slopes.

    The plane's indices are known, so the error of their estimate can be taken off the surrogate's.
    """
    scores, pooling = conditional.scores, _pooling(surrogate)
    z = scores.own(rng.standard_normal((_PLANE_ROWS, scores.d)))
    y = surrogate.model.predict(scores.points_at(z)) @ pooling
    mean = y.mean(axis=0)
    slopes = np.linalg.lstsq(z - z.mean(axis=0), y - mean)[0]
    # Its formulas take a kept input's score as known.
    slopes *= not conditional.is_coarse.any()
    centre = mean - z.mean(axis=0) @ slopes

    def models(z: Floats) -> Floats:
        y = surrogate.model.predict(scores.points_at(z)) @ pooling
        return np.stack([y - centre, z @ slopes], axis=1)

    return models, slopes


def _explained_by_plane(slopes: Floats, copula: Floats, rng: np.random.Generator) -> Floats:
    """Return what `explained` estimates, exactly for each of many orders."""
    d = len(copula)
    sets = int(np.clip(_PLANE_WORK / d**4, 1, _MOST_PLANE_SETS))
    orders = np.vstack([_balanced_orders(d, rng) for _ in range(sets)])
    roots = np.linalg.cholesky(copula[orders[:, :, None], orders[:, None]])
    added = ((np.swapaxes(roots, 1, 2) @ slopes[orders]) ** 2).sum(axis=2)
    shapley = np.bincount(orders.ravel(), added.ravel()) / len(orders)
    first = ((copula @ slopes) ** 2).sum(axis=1)
    return np.stack([shapley, first, (slopes**2).sum(axis=1) / np.linalg.inv(copula).diagonal()])


def _movement(
    surrogate: Surrogate, conditional: Conditional, rows: int, rng: np.random.Generator
) -> Movement:
    """See how the indices move among the refits, as `compare_refits` does for Sobol's."""
    scores, pooling, splits = conditional.scores, _pooling(surrogate), surrogate.splits

    def models(z: Floats) -> Floats:
        y = surrogate.refits.predict(scores.points_at(z)).reshape(len(z), splits, -1) @ pooling
        return np.hstack([y, y - y.mean(axis=1, keepdims=True)])

    refits, changes = np.split(explained(models, conditional, rows, rng), 2)
    of_changes = np.clip(_as_shares(changes.sum(axis=0, keepdims=True))[0], 0, 1)
    return Movement(jackknife_error(_as_shares(refits))[..., None], of_changes[..., None])
