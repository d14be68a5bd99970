"""Rank correlation in a block-Latin design.

Ranks follow correlated normal scores, as in Iman and Conover's method, so the dependence is that
of a Gaussian copula. Ranking inside small groups weakens it. The scores are therefore mixed more
strongly until the ranks show the target, and swaps remove what error is left.
"""

import numpy as np
from numpy.typing import ArrayLike

from prefect_uq.samplers import blocks, checks

_TOLERANCE = 0.015  # swaps stop once every correlation is this close to its target
_UNIFORM_PRECISION = 12  # one over the variance of a uniform value
_DAMPING = 0.6  # the share of the error that each calibration step corrects; all of it overshoots
_CALIBRATION_ROWS = 4096
_CALIBRATION_STEPS = 12
_SWAP_ROWS = 32  # the rows searched at once for the best swap
_SWAP_WORK = 2**35  # bounds the search to seconds when the target is out of reach
_CALL_WORK = 200  # what NumPy spends beside the arithmetic, counted as this many more inputs
_SWAP_VALUES = 512  # rows times inputs searched at once, when swaps may cross groups
_MAX_INPUTS = 1000


def check_correlation(correlation: ArrayLike, d: int) -> np.ndarray:
    """Return `correlation` as a (d, d) matrix, or say why it is no correlation matrix."""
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
    """The correlation of normal scores that gives their ranks the correlation `spearman`."""
    return 2 * np.sin(np.pi / 6 * spearman)


def excess(unit: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Rows times (correlation of `unit` minus `target`), for uniform columns; zero diagonal."""
    centred = unit - 0.5
    error = _UNIFORM_PRECISION * centred.T @ centred - len(unit) * target
    np.fill_diagonal(error, 0)
    return error


def _mixing(matrix: np.ndarray) -> np.ndarray:
    """The symmetric square root of `matrix`, with negative eigenvalues dropped."""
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
    """Deal `values` (d, n) out to block-Latin rows (n, d) that bring `stored` to `target`."""
    d, n = values.shape
    scores = rng.standard_normal((n, d))
    rows = n
    while rows > max(_CALIBRATION_ROWS, group_size):
        rows //= 2
    trial_values = values[:, n // rows // 2 :: n // rows]
    inherited = excess(stored, target) / n

    mixing = best = _mixing(copula_matrix(target))
    least = np.inf
    for _ in range(_CALIBRATION_STEPS):
        trial = blocks.arrange(trial_values, blocks.order_like(scores[:rows] @ mixing, group_size))
        error = excess(trial, target) / rows + inherited
        if (size := float(np.sum(error**2))) < least:
            least, best = size, mixing
        mixing = _mixing(mixing.T @ mixing - _DAMPING * error)

    if rows < n:
        # The calibration also cancelled its own rows' chance correlation, which the others lack.
        chance = _mixing(scores[:rows].T @ scores[:rows] / rows)
        scores[rows:] = scores[rows:] @ chance
    new = blocks.arrange(values, blocks.order_like(scores @ best, group_size))
    correct(stored, new, group_size, target, every_group=True)
    return new


def correct(
    stored: np.ndarray,
    new: np.ndarray,
    group_size: int,
    target: np.ndarray,
    *,
    every_group: bool = False,
) -> None:
    """Swap values in the block-Latin rows `new` until the whole design is close to `target`.

    With `every_group`, first do so for the design as it stands after each group.
    """
    if len(new) > _CALIBRATION_ROWS:
        return
    d = new.shape[1]
    most = _SWAP_WORK // (len(new) * _SWAP_ROWS * d * (d + _CALL_WORK))  # swaps in each part
    error, rows = excess(stored, target), len(stored)
    for part in _parts(new, group_size):
        error += excess(part, target)
        rows += len(part)
        for _ in range(most if every_group else 0):
            if not _best_swap(part, np.zeros((1, 1, 1)), error, rows):
                break

    block = group_size
    while 2 * block <= min(len(new), _SWAP_ROWS, _SWAP_VALUES // d):
        block *= 2
    # Rows of different groups must share a stratum of the largest blocks that part them.
    group = np.arange(min(block, _SWAP_ROWS)) // group_size
    strata = group_size * (1 << np.frexp(group[:, None] ^ group)[1] >> 1)[..., None]
    parts = _parts(new, block)[::-1]
    for _ in range(most):
        if not sum(_best_swap(p, strata[: len(p), : len(p)], error, rows) for p in parts):
            break


def _parts(new: np.ndarray, block: int) -> list[np.ndarray]:
    """Views of `new` that are small enough to search and do not cross the end of a `block`."""
    return [
        new[start : min(start + _SWAP_ROWS, first + block)]
        for first in range(0, len(new), block)
        for start in range(first, first + block, _SWAP_ROWS)
    ]


def _best_swap(part: np.ndarray, strata: np.ndarray, error: np.ndarray, rows: int) -> bool:
    """Make the swap in `part` that most lowers the squared `error`, if one is needed and helps.

    Rows a and b may swap values that lie in the same one of ``strata[a, b]`` strata.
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
