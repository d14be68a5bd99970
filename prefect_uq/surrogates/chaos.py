"""Sparse polynomial chaos: orthonormal polynomials, picked one at a time."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg

from prefect_uq.arrays import Floats, Ints
from prefect_uq.surrogates.base import Data, Fit, Model, blocks, fold_rows
from prefect_uq.surrogates.space import Space
from prefect_uq.surrogates.warp import Warp

# A term is its (input, degree) factors, sorted by input; the constant has none.
Term = tuple[tuple[int, int], ...]

_DEGREE, _UNBOUNDED_DEGREE = 20, 6
_TERMS = 120
_SELECTION_RUNS = 1024
_CANDIDATE_VALUES = 1_500_000
_PATIENCE = 12


class Basis:
    """Polynomials of each input, orthonormal under its distribution (Stieltjes's procedure)."""

    def __init__(self, space: Space, scale: int) -> None:
        self.scale = scale
        grid = space.grid[:, :, scale]
        wide = np.abs(grid).max(axis=0) > 2.5
        levels = np.array([len(np.unique(column)) for column in grid.T])
        self.degrees: Ints = np.minimum(np.where(wide, _UNBOUNDED_DEGREE, _DEGREE), levels - 1)
        self._steps = []
        before, last, norm = np.zeros_like(grid), np.ones_like(grid), np.zeros(space.d)
        for degree in range(self.degrees.max()):
            centre = (grid * last**2).mean(axis=0)
            following = ((grid - centre) * last - norm * before) * (degree < self.degrees)
            norm = np.where(degree < self.degrees, np.sqrt((following**2).mean(axis=0)), 1.0)
            self._steps.append((centre[:, None], norm[:, None]))
            before, last = last, following / norm

    def table(self, points: Floats, degree: int = _DEGREE) -> Floats:
        """Return every polynomial's values, shaped (degree + 1, d, n)."""
        x = np.ascontiguousarray(points[:, :, self.scale].T)
        rows, back = [np.zeros_like(x), np.ones_like(x)], np.zeros(1)
        for k, (centre, norm) in enumerate(self._steps[:degree]):
            live = (k < self.degrees)[:, None]
            rows.append(((x - centre) * rows[-1] - back * rows[-2]) * (live / norm))
            back = norm
        return np.stack(rows[1:])


def _columns(table: Floats, terms: Sequence[Term]) -> Floats:
    """Return the terms' values, shaped (terms, n)."""
    width = max(1, *map(len, terms))
    factors = np.array([[*term, *[(0, 0)] * (width - len(term))] for term in terms])
    result = table[factors[:, 0, 1], factors[:, 0, 0]]
    for k in range(1, width):
        result *= table[factors[:, k, 1], factors[:, k, 0]]
    return result


def _neighbours(term: Term, degrees: Ints) -> Iterator[Term]:
    """Yield terms one or two degrees away in one input: symmetric effects skip every other."""
    factors = dict(term)
    for i, top in enumerate(degrees):
        here = factors.get(i, 0)
        for degree in range(max(here - 2, 0), min(here + 2, top) + 1):
            if degree != here:
                yield tuple(sorted((j, p) for j, p in (factors | {i: degree}).items() if p))


def _price(term: Term, d: int) -> float:
    """Return the evidence, in nats, that a term must bring: plainer terms are likelier."""
    return 1.0 + sum(0.5 * np.log(d) + np.log(1 + degree) for _, degree in term)


def select_terms(table: Floats, y: Floats, degrees: Ints) -> list[Term]:
    """Choose terms by forward selection and pruning, for the shortest description of y."""
    _, d, n = table.shape
    y = y - y.mean(axis=0)
    floor = 1e-22 * (y**2).sum() + 1e-300
    most = min(_TERMS, int(0.7 * n))
    room = max(_CANDIDATE_VALUES // n, 8 * d)
    basis = np.empty((most + 1, n))
    basis[0] = n**-0.5
    pool, prices, norms = np.empty((room, n)), np.empty(room), np.empty(room)
    left, dots = np.empty(room), np.empty((room, y.shape[1]))
    terms: list[Term] = []
    seen: set[Term] = {()}
    chosen: list[Term] = [()]
    residual = y.copy()

    def offer(new: Sequence[Term]) -> None:
        new = [term for term in dict.fromkeys(new) if term not in seen][: room - len(terms)]
        if new:
            at = slice(len(terms), len(terms) + len(new))
            pool[at] = _columns(table, new)
            norms[at] = (pool[at] ** 2).sum(axis=1)
            left[at] = norms[at] - ((pool[at] @ basis[: len(chosen)].T) ** 2).sum(axis=1)
            dots[at] = pool[at] @ residual
            prices[at] = [_price(term, d) for term in new]
            seen.update(new)
            terms.extend(new)

    offer([((i, p),) for p in range(1, 5) for i in range(d) if p <= degrees[i]])
    if d * d < room:
        offer([((i, 1), (j, 1)) for i in range(d) for j in range(i) if degrees[i] and degrees[j]])
    lengths = [0.5 * (n - 1) * np.log((y**2).sum() + floor)]
    while terms and len(chosen) < most and len(lengths) - np.argmin(lengths) <= _PATIENCE:
        k, squares = len(terms), (residual**2).sum()
        usable = left[:k] > 1e-8 * norms[:k]
        if squares <= floor or not usable.any():
            break
        drop = (dots[:k] ** 2).sum(axis=1) / np.where(usable, left[:k], np.inf)
        gain = -0.5 * (n - len(chosen)) * np.log(np.maximum(1 - drop / squares, 1e-30))
        best = int(np.argmax(np.where(usable, gain - prices[:k], -np.inf)))
        direction, known = pool[best], basis[: len(chosen)]
        for _ in range(2):
            direction = direction - (known @ direction) @ known
        basis[len(chosen)] = direction = direction / np.linalg.norm(direction)
        step, overlap = direction @ residual, pool[:k] @ direction
        residual -= np.outer(direction, step)
        dots[:k] -= np.outer(overlap, step)
        left[:k] -= overlap**2
        chosen.append(terms[best])
        lengths.append(lengths[-1] - gain[best] + prices[best])
        offer(list(_neighbours(terms[best], degrees)))
    return _prune(table, y, chosen[: int(np.argmin(lengths)) + 1], floor)


def _prune(table: Floats, y: Floats, terms: list[Term], floor: float) -> list[Term]:
    """Drop terms that later ones made needless."""
    _, d, n = table.shape
    while True:
        q, r = np.linalg.qr(_columns(table, terms).T)
        inverse = linalg.solve_triangular(r, np.eye(len(r)))
        squares = ((y - q @ (q.T @ y)) ** 2).sum() + floor
        rise = ((inverse @ (q.T @ y)) ** 2).sum(axis=1) / (inverse**2).sum(axis=1)
        prices = np.array([_price(term, d) for term in terms])
        worth = 0.5 * (n - len(terms)) * np.log1p(rise / squares) - prices
        worth[0] = np.inf
        if worth.min() > 0:
            return terms
        terms = [term for k, term in enumerate(terms) if k != worth.argmin()]


class Chaos(Model):
    def __init__(self, data: Data, basis: Basis, warp: Warp | None, terms: list[Term]) -> None:
        self._basis, self._warp, self._terms = basis, warp, terms
        self._degree = max((degree for term in terms for _, degree in term), default=0)
        self.work = 4.0 * len(terms) + 10.0 * data.space.d
        self._targets = warp.forward(data.y) if warp else data.y
        self._q, r = np.linalg.qr(_columns(basis.table(data.points, self._degree), terms).T)
        self._weights = linalg.solve_triangular(r, self._q.T @ self._targets)

    def _outputs(self, targets: Floats) -> Floats:
        return self._warp.inverse(targets) if self._warp else targets

    def predict(self, points: Floats) -> Floats:
        parts = [
            _columns(self._basis.table(points[b], self._degree), self._terms).T @ self._weights
            for b in blocks(len(points), len(self._terms) // 2 + points.shape[1])
        ]
        return self._outputs(np.vstack(parts))

    def held_out(self, data: Data) -> Floats:
        """Predict each run from the other folds, with the terms held fixed."""
        residuals = self._targets - self._q @ (self._q.T @ self._targets)
        for rows in fold_rows(data.folds):
            q = self._q[rows]
            # The ridge keeps a term that only this fold informs from giving a singular system.
            residuals[rows] = np.linalg.solve(
                (1 + 1e-9) * np.eye(len(q)) - q @ q.T, residuals[rows]
            )
        return self._outputs(self._targets - residuals)


def fit_chaos(data: Data, scale: int, warp: Warp | None = None) -> list[Fit]:
    """Fit on one input scale. Held-out runs have no say in the terms that predict them."""
    basis = Basis(data.space, scale)
    warp = warp and warp.covering(data.y)

    def model(selection: Data) -> Chaos:
        selection = selection.take(slice(_SELECTION_RUNS))
        targets = warp.forward(selection.y) if warp else selection.y
        # Past this degree the runs cannot tell an input's polynomials from its lower ones.
        known = [len(np.unique(column)) - 1 for column in selection.points[:, :, scale].T]
        terms = select_terms(
            basis.table(selection.points), targets, np.minimum(basis.degrees, known)
        )
        return Chaos(data, basis, warp, terms)

    held_out = np.empty_like(data.y)
    for split in data.splits():
        held_out[split] = model(data.take(~split)).held_out(data)[split]
    return [Fit("polynomial_chaos", model(data), held_out)]
