"""Inducing a target Spearman rank correlation in a block-Latin design (see `blocks`).

The ranks follow correlated normal scores, as in Iman and Conover's method, so the dependence is
that of a Gaussian copula. Ranking within small groups weakens the correlation. The scores' own
correlation is therefore adjusted until the ranks show the target, and swaps of values between rows
then remove the remaining error.
"""

import numpy as np
from numpy.typing import ArrayLike

from prefect_uq.samplers import blocks, checks

# Swapping stops once every correlation is this close to its target.
_TOLERANCE = 0.015
# The reciprocal of the variance of a uniform value on [0, 1].
_UNIFORM_PRECISION = 12
# The share of the error that one adjustment of the scores corrects. Correcting it all overshoots.
_DAMPING = 0.6
# The scores are adjusted on at most this many new rows, or one group. Larger sets get no swaps.
_CALIBRATION_ROWS = 4096
# The number of times that the scores' correlation is adjusted.
_CALIBRATION_STEPS = 12
# The most rows that are searched together for the best swap.
_SWAP_ROWS = 32
# The most values (rows × inputs) that are searched together when swaps may cross groups.
_SWAP_VALUES = 512
# The limit on the arithmetic of swapping. It ends the search in seconds if the target is unmet.
_SWAP_WORK = 2**35
# NumPy's overhead in one search, counted as the work of this many extra inputs.
_CALL_WORK = 200
# The most inputs that a design with correlation may have.
_MAX_INPUTS = 1000


def check_correlation(correlation: ArrayLike, d: int) -> np.ndarray:
    """Return `correlation` as an array (d, d). Raise ValueError if it is not a valid one."""
    matrix = checks.points("correlation", correlation)
    if matrix.shape != (d, d):
        raise ValueError(f"correlation must have shape ({d}, {d}), but has shape {matrix.shape}.")
    if d > _MAX_INPUTS:
        raise ValueError(
            f"correlation can be induced in at most {_MAX_INPUTS:,} inputs, not {d:,}."
        )
    if not np.allclose(matrix, matrix.T) or not np.allclose(np.diag(matrix), 1):
        raise ValueError("correlation must be symmetric, with ones on its diagonal.")
    if np.linalg.eigvalsh(matrix)[0] <= 1e-12:
        raise ValueError(
            "correlation is not positive definite: no inputs can have all these correlations at "
            "once. Weaken the strongest, or state the ones they imply."
        )
    return matrix


def copula_matrix(spearman: np.ndarray) -> np.ndarray:
    """Return the Pearson correlation of normal scores whose rank correlation is `spearman`."""
    return 2 * np.sin(np.pi / 6 * spearman)


def spearman_matrix(copula: np.ndarray) -> np.ndarray:
    """Invert `copula_matrix`."""
    return np.where(np.eye(len(copula), dtype=bool), 1.0, 6 / np.pi * np.arcsin(copula / 2))


def correlation_error(unit: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return n times the difference between the correlation of `unit` (n, d) and `target`.

    The columns are taken to be uniform on [0, 1], and the diagonal is set to zero. Because of the
    factor n, the errors of separate sets of rows can be added.
    """
    centred = unit - 0.5
    error = _UNIFORM_PRECISION * centred.T @ centred - len(unit) * target
    np.fill_diagonal(error, 0)
    return error


def _mixing(matrix: np.ndarray) -> np.ndarray:
    """Return the matrix that gives independent normal scores the correlation `matrix`.

    It is the symmetric square root, with any negative eigenvalue raised to almost zero, and with
    its columns scaled so that the scores keep unit variance.
    """
    values, vectors = np.linalg.eigh(matrix)
    root = (vectors * np.sqrt(np.maximum(values, 1e-9))) @ vectors.T
    return root / np.linalg.norm(root, axis=0)


def correlated_rows(
    stored: np.ndarray,
    values: np.ndarray,
    group_size: int,
    target: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Arrange each input's sorted `values` (d, n) into new block-Latin rows (n, d).

    Block-Latin means that every aligned block of ``group_size * 2**k`` rows is a Latin hypercube.
    The new rows and the `stored` rows together have a rank correlation close to `target`, so the
    new rows also make up for any error in the stored ones.
    """
    d, n = values.shape
    scores = rng.standard_normal((n, d))
    rows = n
    while rows > max(_CALIBRATION_ROWS, group_size):
        rows //= 2
    trial_values = values[:, n // rows // 2 :: n // rows]
    inherited = correlation_error(stored, target) / n

    mixing = best = _mixing(copula_matrix(target))
    best_size = np.inf
    for _ in range(_CALIBRATION_STEPS):
        trial = blocks.arrange(
            trial_values, blocks.order_by_scores(scores[:rows] @ mixing, group_size)
        )
        error = correlation_error(trial, target) / rows + inherited
        if (size := float(np.sum(error**2))) < best_size:
            best_size, best = size, mixing
        mixing = _mixing(mixing.T @ mixing - _DAMPING * error)

    if rows < n:
        # The adjustment also cancelled the chance correlation of the scores that it was made on.
        # The remaining scores are given that same correlation, so that it suits them too.
        chance_mixing = _mixing(scores[:rows].T @ scores[:rows] / rows)
        scores[rows:] = scores[rows:] @ chance_mixing
    new = blocks.arrange(values, blocks.order_by_scores(scores @ best, group_size))
    correct_correlation(stored, new, group_size, target, every_group=True)
    return new


def correct_correlation(
    stored: np.ndarray,
    new: np.ndarray,
    group_size: int,
    target: np.ndarray,
    *,
    every_group: bool = False,
) -> None:
    """Swap values within the columns of `new`, in place, to bring the correlation to `target`.

    The correlation is that of `stored` and `new` together. Every aligned block of ``group_size *
    2**k`` rows of `new` stays a Latin hypercube. With `every_group`, the groups are first corrected
    one at a time, so that the design is also close to the target if a campaign stops after any of
    them.
    """
    if len(new) > _CALIBRATION_ROWS:
        return
    d = new.shape[1]
    # The limit on work allows this many swaps in each part.
    max_swaps = _SWAP_WORK // (len(new) * _SWAP_ROWS * d * (d + _CALL_WORK))
    error, rows = correlation_error(stored, target), len(stored)
    for part in _parts(new, group_size):
        error += correlation_error(part, target)
        rows += len(part)
        for _ in range(max_swaps if every_group else 0):
            if not _best_swap(part, np.zeros((1, 1, 1)), error, rows):
                break

    block = group_size
    while 2 * block <= min(len(new), _SWAP_ROWS, _SWAP_VALUES // d):
        block *= 2
    # Rows of different groups may swap only values that lie in the same stratum of the largest
    # blocks that separate the two rows. Any other swap would leave those blocks no longer Latin.
    group = np.arange(min(block, _SWAP_ROWS)) // group_size
    strata = group_size * (1 << np.frexp(group[:, None] ^ group)[1] >> 1)[..., None]
    parts = _parts(new, block)[::-1]
    for _ in range(max_swaps):
        if not sum(_best_swap(p, strata[: len(p), : len(p)], error, rows) for p in parts):
            break


def _parts(new: np.ndarray, block: int) -> list[np.ndarray]:
    """Cut `new` into views small enough to search, each lying within one block of `block` rows."""
    return [
        new[start : min(start + _SWAP_ROWS, first + block)]
        for first in range(0, len(new), block)
        for start in range(first, first + block, _SWAP_ROWS)
    ]


def _best_swap(part: np.ndarray, strata: np.ndarray, error: np.ndarray, rows: int) -> bool:
    """Make the swap in `part` that most lowers the sum of squared correlation errors.

    `error` is the `correlation_error` of a design of `rows` rows, and is updated in place. Rows a
    and b may swap two values only if these fall in the same stratum when [0, 1] is cut into
    ``strata[a, b]`` strata, so 0 allows any swap. Returns False, and swaps nothing, if the error is
    already within the tolerance or no swap lowers it.
    """
    if np.abs(error).max() <= _TOLERANCE * rows:
        return False
    gap = part[:, None] - part[None]
    square = gap**2
    change = 6 * square * (square.sum(axis=2, keepdims=True) - square) - gap * (gap @ error)
    change *= np.floor(part[:, None] * strata) == np.floor(part[None] * strata)
    a, b, k = np.unravel_index(np.argmin(change), change.shape)
    if change[a, b, k] > -1e-9:
        return False
    shift = -_UNIFORM_PRECISION * gap[a, b, k] * gap[a, b]
    shift[k] = 0
    error[k] += shift
    error[:, k] += shift
    part[[a, b], k] = part[[b, a], k]
    return True
