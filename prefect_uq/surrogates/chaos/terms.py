"""Choosing the terms of a sparse expansion by minimum description length.

Terms are added one at a time, and those that have become redundant are then removed. With n runs,
k terms and the residual sum of squares S, adding a term that lowers S to S' gains
½ (n − k) log(S / S') in log likelihood. The term is worth keeping if that gain exceeds its penalty,
which grows with its degree and its number of inputs.

Source: the manual of the R package GPC (`GPCE.sparse`) describes forward and backward selection of
chaos terms, after Blatman and Sudret (2010). It uses another criterion.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from scipy import linalg

from prefect_uq.arrays import TINY, Floats, Ints
from prefect_uq.surrogates.chaos.basis import Term, term_values

# An expansion has at most this many terms.
_MAX_TERMS = 120
# An expansion also has at most this many terms for each run.
_MAX_TERMS_PER_RUN = 0.7
# The degrees of single inputs that are considered from the start.
_INITIAL_DEGREES = range(1, 5)
# The terms under consideration hold at most this many values in all, which bounds time and memory.
_MAX_POOL_VALUES = 1_500_000
# Selection ends when this many terms in a row have failed to give a new shortest description.
_PATIENCE = 12
# A residual sum of squares below this share of the output's own is rounding error.
_EXACT_SHARE = 1e-22
# A term is linearly dependent on the chosen ones if they leave less than this share of its square.
_DEPENDENT_SHARE = 1e-8


def _neighbours(term: Term, degrees: Ints) -> Iterator[Term]:
    """Yield the terms that differ from `term` by one or two degrees in one input.

    Steps of two are needed because an even or odd effect has only every second degree.
    """
    factors = dict(term)
    for i, top in enumerate(degrees):
        here = factors.get(i, 0)
        for degree in range(max(here - 2, 0), min(here + 2, top) + 1):
            if degree != here:
                yield tuple(sorted((j, p) for j, p in (factors | {i: degree}).items() if p))


@lru_cache(maxsize=2**16)
def _penalty(term: Term, d: int) -> float:
    """Return the gain in log likelihood that a term needs to be kept. Simpler terms need less."""
    return 1.0 + sum(0.5 * np.log(d) + np.log(1 + degree) for _, degree in term)


def select_terms(table: Floats, y: Floats, degrees: Ints) -> list[Term]:
    """Choose the terms for the outputs y (n, m) by forward selection, and then prune them.

    `table` is the `Basis.table` of the runs, and `degrees` has each input's highest degree.
    """
    _, d, n = table.shape
    y = y - y.mean(axis=0)
    rounding = _EXACT_SHARE * (y**2).sum() + TINY
    most = min(_MAX_TERMS, int(_MAX_TERMS_PER_RUN * n))
    room = max(_MAX_POOL_VALUES // n, 8 * d)
    # An orthonormal basis of the chosen terms' values at the runs, starting with the constant.
    basis = np.empty((most + 1, n))
    basis[0] = n**-0.5
    # For each term under consideration: its values, its penalty and its squared norm.
    pool, penalties, norms = np.empty((room, n)), np.empty(room), np.empty(room)
    # For each of them also: its squared norm outside the basis, and its product with the residual.
    outside, dots = np.empty(room), np.empty((room, y.shape[1]))
    terms: list[Term] = []
    seen: set[Term] = {()}
    chosen: list[Term] = [()]
    residual = y.copy()

    def consider(new: Sequence[Term]) -> None:
        """Add terms to those under consideration, as far as there is room."""
        new = [term for term in dict.fromkeys(new) if term not in seen][: room - len(terms)]
        if new:
            at = slice(len(terms), len(terms) + len(new))
            pool[at] = term_values(table, new)
            norms[at] = (pool[at] ** 2).sum(axis=1)
            outside[at] = norms[at] - ((pool[at] @ basis[: len(chosen)].T) ** 2).sum(axis=1)
            dots[at] = pool[at] @ residual
            penalties[at] = [_penalty(term, d) for term in new]
            seen.update(new)
            terms.extend(new)

    consider([((i, p),) for p in _INITIAL_DEGREES for i in range(d) if p <= degrees[i]])
    if d * d < room:
        consider(
            [((i, 1), (j, 1)) for i in range(d) for j in range(i) if degrees[i] and degrees[j]]
        )
    lengths = [0.5 * (n - 1) * np.log((y**2).sum() + rounding)]
    while terms and len(chosen) < most and len(lengths) - np.argmin(lengths) <= _PATIENCE:
        k, squares = len(terms), (residual**2).sum()
        usable = outside[:k] > _DEPENDENT_SHARE * norms[:k]
        if squares <= rounding or not usable.any():
            break
        drop = (dots[:k] ** 2).sum(axis=1) / np.where(usable, outside[:k], np.inf)
        gain = -0.5 * (n - len(chosen)) * np.log(np.maximum(1 - drop / squares, 1e-30))
        best = int(np.argmax(np.where(usable, gain - penalties[:k], -np.inf)))
        direction, known = pool[best], basis[: len(chosen)]
        # Orthogonalising twice removes the rounding error of the first pass.
        for _ in range(2):
            direction = direction - (known @ direction) @ known
        basis[len(chosen)] = direction = direction / np.linalg.norm(direction)
        step, overlap = direction @ residual, pool[:k] @ direction
        residual -= np.outer(direction, step)
        dots[:k] -= np.outer(overlap, step)
        outside[:k] -= overlap**2
        chosen.append(terms[best])
        lengths.append(lengths[-1] - gain[best] + penalties[best])
        consider(list(_neighbours(terms[best], degrees)))
    return _prune(table, y, chosen[: int(np.argmin(lengths)) + 1], rounding)


def _prune(table: Floats, y: Floats, terms: list[Term], rounding: float) -> list[Term]:
    """Repeatedly remove the least useful term, until every term gains more than its penalty."""
    _, d, n = table.shape
    while True:
        q, r = np.linalg.qr(term_values(table, terms).T)
        inverse = linalg.solve_triangular(r, np.eye(len(r)))
        squares = ((y - q @ (q.T @ y)) ** 2).sum() + rounding
        rise = ((inverse @ (q.T @ y)) ** 2).sum(axis=1) / (inverse**2).sum(axis=1)
        penalties = np.array([_penalty(term, d) for term in terms])
        worth = 0.5 * (n - len(terms)) * np.log1p(rise / squares) - penalties
        worth[0] = np.inf
        if worth.min() > 0:
            return terms
        terms = [term for k, term in enumerate(terms) if k != worth.argmin()]
