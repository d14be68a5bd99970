"""Which inputs to stratify together, judged from their second-order Sobol' indices."""

import numpy as np

from prefect_uq.samplers import checks

_NEAR = 1.5  # a design within this factor of the size asked for is about that size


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

    best, most = [[k] for k in range(len(strength))], 0.0
    for power in range(2, n.bit_length() + 1):
        below = int(n ** (1 / power))
        if not any(k >= 2 and n / _NEAR <= k**power <= n * _NEAR for k in (below, below + 1)):
            continue
        parts = _fit(_cluster(strength, power), power, strength)
        # A grid of k cells a side removes the share (1 - 1/k²)² of a bilinear interaction's
        # variance, so a larger subspace, with its coarser grid, has to earn its place.
        removed = sum(
            strength[np.ix_(part, part)].sum() * (1 - n ** (-2 / len(part))) ** 2 for part in parts
        )
        if removed > most:
            best, most = parts, removed
    return sorted(sorted(part) for part in best)


def _cluster(strength: np.ndarray, largest: int) -> list[list[int]]:
    """Keep joining the two subspaces with most interaction between them, up to `largest` inputs."""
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


def _fit(parts: list[list[int]], power: int, strength: np.ndarray) -> list[list[int]]:
    """Make every size divide `power`: add lone inputs if there are enough, else shed some."""
    lone = [part[0] for part in parts if len(part) == 1]
    joint = [part for part in parts if len(part) > 1]
    for part in joint:
        short = next(k for k in range(power) if power % (len(part) + k) == 0)
        if short <= len(lone):
            part.extend(lone.pop() for _ in range(short))
        while power % len(part):
            lone.append(part.pop(int(np.argmin(strength[np.ix_(part, part)].sum(axis=0)))))
    return joint + [[k] for k in lone]
