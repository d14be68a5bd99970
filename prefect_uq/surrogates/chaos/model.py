"""A polynomial chaos expansion with given terms, fitted by least squares.

The output, after an optional warp, is modelled as Σ cₐ Ψₐ(x). Each *term* Ψₐ is a product of
polynomials of single inputs, which are orthonormal under those inputs' distributions. The code
calls the coefficients c `weights`.

Let QR be the decomposition of the terms' values at the runs, and e the residuals of the full fit.
If the runs I are held out, their residuals are (1 − Q_I Q_Iᵀ)⁻¹ e_I, so no new fit is needed.

Source: the section "Polynomial Chaos Expansions" of UQpy's manual.
"""

from collections.abc import Sequence
from copy import copy

import numpy as np
from scipy import linalg

from prefect_uq.arrays import Floats, Ints
from prefect_uq.surrogates.base import Data, Model, blocks, fold_rows
from prefect_uq.surrogates.chaos.basis import Basis, Term, term_values
from prefect_uq.surrogates.chaos.graph import table_graph, term_values_graph
from prefect_uq.surrogates.graph.points import GraphPoints
from prefect_uq.surrogates.graph.tensors import Tensor
from prefect_uq.surrogates.warp import Warp

# This is added to the diagonal when runs are held out. Without it, the system would be singular if
# some term were determined by the held-out runs alone.
_RIDGE = 1e-9


class Chaos(Model):
    def __init__(self, data: Data, basis: Basis, warp: Warp | None, terms: list[Term]) -> None:
        self._basis, self._warp = basis, warp
        self._set_terms(terms)
        self._targets = warp.forward(data.y) if warp else data.y
        self._q, self._r = np.linalg.qr(self._values(data.points).T)
        self._weights = linalg.solve_triangular(self._r, self._q.T @ self._targets)

    def _set_terms(self, terms: list[Term]) -> None:
        self.terms = terms
        self.inputs = self._inputs = sorted({i for term in terms for i, _ in term}) or [0]
        self._degree = max((degree for term in terms for _, degree in term), default=0)
        self._own_terms = [tuple((self._inputs.index(i), p) for i, p in term) for term in terms]
        self.work = 4.0 * len(terms) + 10.0 * len(self._inputs)

    def _values(self, points: Floats) -> Floats:
        return term_values(self._basis.table(points, self._degree, self._inputs), self._own_terms)

    def _outputs(self, targets: Floats) -> Floats:
        return self._warp.inverse(targets) if self._warp else targets

    def predict(self, points: Floats) -> Floats:
        parts = [
            self._values(points[b]).T @ self._weights
            for b in blocks(len(points), len(self.terms) // 2 + len(self._inputs))
        ]
        return self._outputs(np.vstack(parts))

    def graph(self, points: GraphPoints) -> Tensor:
        table = table_graph(self._basis, points, self._degree, self._inputs)
        targets = term_values_graph(table, len(self._inputs), self._own_terms) @ self._weights
        return self._warp.inverse_graph(targets) if self._warp else targets

    def _residuals_without(self, rows: Ints) -> Floats:
        q = self._q[rows]
        residuals = self._targets[rows] - q @ (self._q.T @ self._targets)
        return np.linalg.solve((1 + _RIDGE) * np.eye(len(q)) - q @ q.T, residuals)

    def held_out(self, folds: Ints) -> Floats:
        """Predict each run from the runs of the other folds, with the same terms."""
        targets = self._targets.copy()
        for rows in fold_rows(folds):
            targets[rows] -= self._residuals_without(rows)
        return self._outputs(targets)

    def weights_without(self, rows: Ints) -> Floats:
        """Return the coefficients of a least-squares fit that leaves out these runs."""
        kept = np.delete(self._q, rows, axis=0)
        normal = kept.T @ kept + _RIDGE * np.eye(len(self._r))
        solved = np.linalg.solve(normal, kept.T @ np.delete(self._targets, rows, axis=0))
        return linalg.solve_triangular(self._r, solved)

    def side_by_side(self, terms: Sequence[list[Term]], weights: Sequence[Floats]) -> Model:
        """Combine several expansions into one model that gives their predictions side by side."""
        model, m = copy(self), self._weights.shape[1]
        places = {term: k for k, term in enumerate(dict.fromkeys(t for own in terms for t in own))}
        model._set_terms(list(places))
        model._weights = np.zeros((len(places), len(terms) * m))
        for k, own in enumerate(terms):
            model._weights[[places[term] for term in own], k * m : (k + 1) * m] = weights[k]
        return model
