"""The direct method: Sobol' indices from a Saltelli design that is run on the simulator itself.

The matrices A, B, AB and BA are those of `saltelli`. A and B take their rows from the two halves of
a grouped Latin hypercube, so that every mixed matrix is a Latin hypercube too [1]. The design grows
by a pair of groups at a time, one for A and one for B.

[1] Sandia National Laboratories, "Group-Based Latin Hypercube Sample Construction for Improved
    Convergence and Cross-Validation Estimates" (slides), on the Saltelli method.
"""

from collections.abc import Sequence

import numpy as np

from prefect_uq.arrays import Floats, Ints
from prefect_uq.sensitivity.saltelli import IndexEstimate, Indices, sobol_indices

# With fewer rows than this the jackknife is unreliable, and every interval is [0, 1].
_MIN_ROWS = 16
# The number of blocks of rows that the jackknife leaves out in turn.
_JACKKNIFE_BLOCKS = 64


def paired_groups(pair: int) -> tuple[int, int]:
    """Return the numbers of the two groups that give A and B their rows in the given pair.

    The design consists of equal groups of rows, and Saltelli's two base matrices A and B grow by
    one group each at a time. Of the groups that each doubling of the design adds, the first half go
    to A and the second half to B. Each half is a Latin hypercube, and further growth never changes
    an existing pair.

    Examples
    --------
    >>> [paired_groups(pair) for pair in range(5)]
    [(0, 1), (2, 3), (4, 6), (5, 7), (8, 12)]
    """
    if pair == 0:
        return 0, 1
    half = 1 << (pair.bit_length() - 1)
    return pair + half, pair + 2 * half


def pair_of_groups(groups: Ints) -> Ints:
    """Return the number of the pair that each group belongs to. This inverts `paired_groups`."""
    half = 2 ** (np.frexp(np.maximum(groups, 2))[1] - 2)
    return np.where(groups < 2, 0, half + groups % half)


def columns_from_b(
    terms: Sequence[Sequence[int]], paired_terms: int, d: int, seeded: bool = False
) -> list[tuple[int, ...]]:
    """Return, for each matrix of the design, the columns that it takes from B instead of A.

    `terms` lists the columns, among d inputs, of each input or group of inputs that gets an index,
    called a term. The matrices are the two independent samples A and B, then for every term its AB
    (A with the term's columns from B), then for the first `paired_terms` terms their BA (the
    reverse).

    If the simulator is `seeded`, the extra column d stands for a new random seed. Every AB and BA
    includes it, and so is run even if its inputs equal those of A or B. One more matrix at the end
    changes only the seed, to measure the noise.

    Examples
    --------
    >>> columns_from_b([[0], [1]], 0, 2)
    [(), (0, 1), (0,), (1,)]
    """
    others = [tuple(i for i in range(d) if i not in term) for term in terms[:paired_terms]]
    mixed = [*map(tuple, terms), *others]
    return [(), tuple(range(d)), *([(*swap, d) for swap in (*mixed, ())] if seeded else mixed)]


def direct_indices(
    a: Floats, b: Floats, ab: Floats, ba: Floats | None, again: Floats | None = None
) -> Indices:
    """Estimate indices from simulator outputs, with intervals widened for the small sample.

    The arguments are the outputs at the matrices of a Saltelli design, as in `sobol_indices`.
    """
    n = len(a)
    # The summed products are skewed, so a small sample that underestimates an index also
    # underestimates its error: `factor` allows for that. An effect confined to about 1/n of the
    # input space may be missed by all n rows: `extra` allows for that.
    factor, extra = 1 + 2 / np.sqrt(n), 1 / n + (n < _MIN_ROWS)
    found = sobol_indices(a, b, ab, ba, blocks=_JACKKNIFE_BLOCKS, again=again)
    return found.changed(lambda e: IndexEstimate.around(e.value, e.half_width * factor + extra))
