"""Sparse polynomial chaos: orthonormal polynomials, picked one at a time."""

from collections import Counter
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
from scipy import linalg

from prefect_uq.arrays import TINY, Floats, Ints
from prefect_uq.surrogates.base import NO_FOLD, Candidate, Data, Fit, Model, blocks, fold_rows
from prefect_uq.surrogates.space import Space
from prefect_uq.surrogates.warp import Warp

# A term is its (input, degree) factors, sorted by input; the constant has none.
Term = tuple[tuple[int, int], ...]

# High degrees run away in an unbounded input's tails. One is taken to be unbounded if it reaches
# this many standard deviations; a uniform one ends at 1.73.
_DEGREE, _UNBOUNDED_DEGREE, _UNBOUNDED_REACH = 20, 6, 2.5
_TERMS, _TERMS_PER_RUN = 120, 0.7
_FIRST_DEGREES = range(1, 5)
# Bounds on the work: the runs that choose the terms, and the values of all terms on offer.
_SELECTION_RUNS, _CANDIDATE_VALUES = 1024, 1_500_000
# Selection ends this many terms after the last one that shortened the description.
_PATIENCE = 12
# Shares of a sum of squares below which a residual is rounding, and a term repeats the chosen ones.
_EXACT_SHARE, _DEPENDENT_SHARE = 1e-22, 1e-8
# Keeps a term that only the held-out runs inform from giving a singular system.
_RIDGE = 1e-9
# An input is steady if this share of the selections have it.
_STEADY_SHARE = 0.7
_ALL = slice(None)


class Basis:
    """Polynomials of each input, orthonormal under its distribution (Stieltjes's procedure)."""

    def __init__(self, space: Space, scale: int) -> None:
        self.scale = scale
        grid = space.grid[:, :, scale]
        wide = np.abs(grid).max(axis=0) > _UNBOUNDED_REACH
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

    def table(
        self, points: Floats, degree: int = _DEGREE, inputs: list[int] | slice = _ALL
    ) -> Floats:
        """Return every polynomial's values, shaped (degree + 1, inputs, n)."""
        x = np.ascontiguousarray(points[:, inputs, self.scale].T)
        rows, back = [np.zeros_like(x), np.ones_like(x)], np.zeros(1)
        for k, step in enumerate(self._steps[:degree]):
            centre, norm, live = step[0][inputs], step[1][inputs], (k < self.degrees)[inputs, None]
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


@lru_cache(maxsize=2**16)
def _price(term: Term, d: int) -> float:
    """Return the evidence, in nats, that a term must bring: plainer terms are likelier."""
    return 1.0 + sum(0.5 * np.log(d) + np.log(1 + degree) for _, degree in term)


def select_terms(table: Floats, y: Floats, degrees: Ints) -> list[Term]:
    """Choose terms by forward selection and pruning, for the shortest description of y."""
    _, d, n = table.shape
    y = y - y.mean(axis=0)
    floor = _EXACT_SHARE * (y**2).sum() + TINY
    most = min(_TERMS, int(_TERMS_PER_RUN * n))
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

    offer([((i, p),) for p in _FIRST_DEGREES for i in range(d) if p <= degrees[i]])
    if d * d < room:
        offer([((i, 1), (j, 1)) for i in range(d) for j in range(i) if degrees[i] and degrees[j]])
    lengths = [0.5 * (n - 1) * np.log((y**2).sum() + floor)]
    while terms and len(chosen) < most and len(lengths) - np.argmin(lengths) <= _PATIENCE:
        k, squares = len(terms), (residual**2).sum()
        usable = left[:k] > _DEPENDENT_SHARE * norms[:k]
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
        self._basis, self._warp = basis, warp
        self._use(terms)
        self._targets = warp.forward(data.y) if warp else data.y
        self._q, self._r = np.linalg.qr(self._values(data.points).T)
        self._weights = linalg.solve_triangular(self._r, self._q.T @ self._targets)

    def _use(self, terms: list[Term]) -> None:
        self.terms = terms
        self.inputs = self._inputs = sorted({i for term in terms for i, _ in term}) or [0]
        self._degree = max((degree for term in terms for _, degree in term), default=0)
        self._own_terms = [tuple((self._inputs.index(i), p) for i, p in term) for term in terms]
        self.work = 4.0 * len(terms) + 10.0 * len(self._inputs)

    def _values(self, points: Floats) -> Floats:
        return _columns(self._basis.table(points, self._degree, self._inputs), self._own_terms)

    def _outputs(self, targets: Floats) -> Floats:
        return self._warp.inverse(targets) if self._warp else targets

    def predict(self, points: Floats) -> Floats:
        parts = [
            self._values(points[b]).T @ self._weights
            for b in blocks(len(points), len(self.terms) // 2 + len(self._inputs))
        ]
        return self._outputs(np.vstack(parts))

    def _residuals_without(self, rows: Ints) -> Floats:
        q = self._q[rows]
        residuals = self._targets[rows] - q @ (self._q.T @ self._targets)
        return np.linalg.solve((1 + _RIDGE) * np.eye(len(q)) - q @ q.T, residuals)

    def held_out(self, data: Data, folds: Ints | None = None) -> Floats:
        """Predict each run that has a fold from the other folds, with the terms held fixed."""
        targets = self._targets.copy()
        for rows in fold_rows(data.folds if folds is None else folds):
            targets[rows] -= self._residuals_without(rows)
        return self._outputs(targets)

    def weights_without(self, rows: Ints) -> Floats:
        kept = np.delete(self._q, rows, axis=0)
        normal = kept.T @ kept + _RIDGE * np.eye(len(self._r))
        solved = np.linalg.solve(normal, kept.T @ np.delete(self._targets, rows, axis=0))
        return linalg.solve_triangular(self._r, solved)

    def side_by_side(self, terms: Sequence[list[Term]], weights: Sequence[Floats]) -> Model:
        """Return one model that gives the outputs of several, each with its own terms."""
        model, m = copy(self), self._weights.shape[1]
        places = {term: k for k, term in enumerate(dict.fromkeys(t for own in terms for t in own))}
        model._use(list(places))
        model._weights = np.zeros((len(places), len(terms) * m))
        for k, own in enumerate(terms):
            model._weights[[places[term] for term in own], k * m : (k + 1) * m] = weights[k]
        return model


@dataclass(frozen=True)
class ChaosCandidate(Candidate):
    """`selections` has the terms chosen on all runs, then those chosen without each split."""

    kind = "polynomial_chaos"
    can_be_exact = True

    scale: int
    warp: Warp | None = None
    selections: tuple[list[Term], ...] = ()

    def retuned(self, data: Data) -> "ChaosCandidate":
        basis, warp = Basis(data.space, self.scale), self.warp and self.warp.covering(data.y)

        def select(runs: Data) -> list[Term]:
            runs = runs.take(slice(_SELECTION_RUNS))
            # Past this degree the runs cannot tell an input's polynomials from its lower ones.
            known = [len(np.unique(column)) - 1 for column in runs.points[:, :, self.scale].T]
            targets = warp.forward(runs.y) if warp else runs.y
            return select_terms(basis.table(runs.points), targets, np.minimum(basis.degrees, known))

        sets = [data, *(data.take(~split) for split in data.splits())]
        return replace(self, warp=warp, selections=tuple(map(select, sets)))

    def build(self, data: Data) -> Fit:
        basis, warp = Basis(data.space, self.scale), self.warp and self.warp.covering(data.y)
        terms, *blind = self.selections
        blind = [blind[k % len(blind)] for k in range(data.split_count)]
        held_out, weights = data.y.copy(), []
        for split, own in zip(data.splits(), blind, strict=True):
            refit = Chaos(data, basis, warp, own)
            held_out[split] = refit.held_out(data, np.where(split, data.folds, NO_FOLD))[split]
            weights.append(refit.weights_without(np.flatnonzero(split)))
        model = Chaos(data, basis, warp, terms)
        return Fit(self.kind, model, held_out, model.side_by_side(blind, weights))

    def steady_inputs(self) -> list[int]:
        votes = Counter(i for own in self.selections for i in {i for t in own for i, _ in t})
        return sorted(i for i in votes if votes[i] >= _STEADY_SHARE * len(self.selections))

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        selections = ([tuple(map(tuple, term)) for term in own] for own in stored["selections"])
        return cls(stored["scale"], stored["warp"] and Warp(**stored["warp"]), tuple(selections))
