"""Saltelli's design on the simulator itself, cut from the grouped Latin hypercube."""

from collections.abc import Sequence

import numpy as np

from prefect_uq.arrays import Floats, Ints
from prefect_uq.sensitivity.saltelli import Estimate, Indices, estimate

_FEWEST_ROWS = 16
_JACKKNIFE_BLOCKS = 64


def paired_groups(pair: int) -> tuple[int, int]:
    """Return the groups that give A and B their rows: (0, 1), (2, 3), (4, 6), (5, 7), (8, 12)...

    Each doubling's new block is cut into its two Latin halves, so growth never changes a pair.
    """
    if pair == 0:
        return 0, 1
    half = 1 << (pair.bit_length() - 1)
    return pair + half, pair + 2 * half


def pair_of_groups(groups: Ints) -> Ints:
    """Return the pair that each group belongs to."""
    half = 2 ** (np.frexp(np.maximum(groups, 2))[1] - 2)
    return np.where(groups < 2, 0, half + groups % half)


def swaps(
    terms: Sequence[Sequence[int]], reversed_terms: int, d: int, seeded: bool = False
) -> list[tuple[int, ...]]:
    """Return the columns that each matrix takes from B: A, B, each AB, the first terms' BA.

    Column d stands for a new seed. With seeds, every mixed matrix has it, and so is run even where
    its inputs are those of A or B. A last matrix then takes nothing else.
    """
    others = [tuple(i for i in range(d) if i not in term) for term in terms[:reversed_terms]]
    mixed = [*map(tuple, terms), *others]
    return [(), tuple(range(d)), *([(*swap, d) for swap in (*mixed, ())] if seeded else mixed)]


def direct_indices(
    a: Floats, b: Floats, ab: Floats, ba: Floats | None, again: Floats | None = None
) -> Indices:
    """Estimate indices from simulator outputs; see `estimate` for the shapes."""
    n = len(a)
    # The terms are skewed, so a small sample that is too low also understates its own error.
    # And an effect confined to a share of about 1/n of the rows may not show at all.
    factor, extra = 1 + 2 / np.sqrt(n), 1 / n + (n < _FEWEST_ROWS)
    found = estimate(a, b, ab, ba, blocks=_JACKKNIFE_BLOCKS, again=again)
    return found.changed(lambda e: Estimate.around(e.value, e.half_width * factor + extra))
