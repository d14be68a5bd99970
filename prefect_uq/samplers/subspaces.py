"""Choosing which inputs to stratify together, from their second-order Sobol' indices.

A subspace is a set of inputs that a partially stratified design puts on one grid. That reduces the
sampling variance due to interactions among those inputs [1]. The greedy rule for choosing the
subspaces is this package's own.

[1] Shields and Zhang (2016), "The generalization of Latin hypercube sampling", Reliability
    Engineering and System Safety.
"""

import numpy as np

from prefect_uq.samplers import checks

# The suggested design may be larger or smaller than the size asked for by up to this factor.
_SIZE_TOLERANCE = 1.5


def suggest_subspaces(second: np.ndarray, lower: np.ndarray, n: int) -> list[list[int]]:
    """Partition the inputs so that the strongest interactions fall inside subspaces.

    `second` (d, d) holds the second-order indices and `lower` their intervals' lower ends; either
    triangle will do, and NaN means unknown. Only pairs whose interval lies above zero count. A
    Latinized partially stratified design on the result exists within a factor 1.5 of `n` rows.

    Examples
    --------
    >>> second = np.array([[0, 0, 0.24], [0, 0, 0], [0.24, 0, 0]])
    >>> suggest_subspaces(second, second - 0.02, 100)
    [[0, 2], [1]]
    """
    second, lower = np.asarray(second, dtype=float), np.asarray(lower, dtype=float)
    if second.ndim != 2 or not second.shape == second.T.shape == lower.shape:
        raise ValueError(
            f"second and lower must both have shape (d, d), but have {second.shape} and "
            f"{lower.shape}."
        )
    n = checks.whole("n", n)
    strength = np.where((lower > 0) & (second > 0), second, 0)
    strength = np.maximum(strength, strength.T)
    np.fill_diagonal(strength, 0)

    best, most_removed = [[k] for k in range(len(strength))], 0.0
    for power in range(2, n.bit_length() + 1):
        below = int(n ** (1 / power))
        if not any(
            k >= 2 and n / _SIZE_TOLERANCE <= k**power <= n * _SIZE_TOLERANCE
            for k in (below, below + 1)
        ):
            continue
        parts = _resize_to_divisors(_cluster(strength, power), power, strength)
        # A grid with k cells a side removes the share (1 - 1/k²)² of a bilinear interaction's
        # variance. A larger subspace covers more interactions but has a coarser grid, so the
        # partitions are compared by the total variance that they remove.
        removed = sum(
            strength[np.ix_(part, part)].sum() * (1 - n ** (-2 / len(part))) ** 2 for part in parts
        )
        if removed > most_removed:
            best, most_removed = parts, removed
    return sorted(sorted(part) for part in best)


def _cluster(strength: np.ndarray, largest: int) -> list[list[int]]:
    """Group inputs by repeatedly merging the two subspaces that interact most with each other.

    `strength` (d, d) has the interaction of each pair of inputs. Merging ends when no two
    interacting subspaces can be merged without exceeding `largest` inputs.
    """
    parts = [[k] for k in range(len(strength))]
    between = strength.copy()
    while True:
        sizes = np.array([len(part) for part in parts])
        gain = np.triu(between * (sizes[:, None] + sizes <= largest), 1)
        a, b = np.unravel_index(np.argmax(gain), gain.shape)
        if gain[a, b] <= 0:
            return parts
        parts[a] += parts.pop(b)
        between[a] += between[b]
        between[:, a] += between[:, b]
        between = np.delete(np.delete(between, b, axis=0), b, axis=1)


def _resize_to_divisors(
    parts: list[list[int]], power: int, strength: np.ndarray
) -> list[list[int]]:
    """Resize the subspaces so that each size divides `power`, as a design of k**power rows needs.

    A subspace is padded with inputs that are on their own, if there are enough. Otherwise it loses
    the inputs that interact least with the rest of it.
    """
    lone = [part[0] for part in parts if len(part) == 1]
    joint = [part for part in parts if len(part) > 1]
    for part in joint:
        short = next(k for k in range(power) if power % (len(part) + k) == 0)
        if short <= len(lone):
            part.extend(lone.pop() for _ in range(short))
        while power % len(part):
            lone.append(part.pop(int(np.argmin(strength[np.ix_(part, part)].sum(axis=0)))))
    return joint + [[k] for k in lone]
