"""The coefficients of a piecewise model, by sparse Bayesian fitting.

Each coefficient has its own prior variance, set by MacKay's evidence updates, so that terms which
the runs do not support fade away. Several fits are made at once, along every array's first axis.
"""

import numpy as np
from scipy.special import expit, log_expit

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.surrogates.base import Data
from prefect_uq.surrogates.piecewise.model import KINK_WIDTH, Form, Terms

# A kink is rounded widely at first, so that least squares can move it, and less at each step.
_FIRST_WIDTH, _NARROWING = 0.2, 0.85
# Each step tries these lengths, and the one that wins multiplies the damping by its factor.
_STEP_LENGTHS, _DAMPING_FACTORS = np.array([1.0, 0.4, 0.1, 0.0]), np.array([0.3, 2, 6, 20])
_DAMPINGS, _LEAST_DAMPED_PRECISION = (1e-3, 1e6), 0.1
_STEPS_PER_EVIDENCE_UPDATE = 4
# How far a coefficient's variance is drawn to that of its like, in units of one known coefficient.
_POOLING = 0.1
# A run tells a jump's gate only one bit, so stray terms part the runs by chance. Once the gate has
# taken shape, after this many steps, its terms must stand on their own evidence.
_GATE_POOLING, _PRUNING_AFTER = 0.001, 28
_VARIANCES = (1e-8, 1e4)
# Prior variances at the start, for a constant, a linear and a quadratic term. A gate's are larger.
_FIRST_VARIANCES, _GATE_FACTOR = np.array([100.0, 1.0, 0.03]), 10
_FIRST_NOISE, _LEAST_NOISE = 0.05, 1e-5
# The share of the noise that a jump's fit may shed in a step, so that runs can still change sides.
_COOLING = 0.6


def fit_weights(
    form: Form, terms: Terms, data: Data, starts: Floats, used: Floats, steps: int
) -> tuple[Floats, Floats]:
    """Return weights like `starts` (fits, polynomials, terms), and each fit's score.

    `used` (fits, n) is 1 for the runs that a fit may see. The score is the Bayesian information
    criterion, so lower is better.
    """
    prior = _Prior(form, terms.degrees(data.space), terms.free(data.space, form), starts)
    table, y = terms.at(data.space, data.points), data.y[:, 0]
    fit = _fit_jump if form.jumps else _fit_least_squares
    return fit(form, prior, table, y, starts.copy(), used, steps)


class _Prior:
    """The variances of the `free` coefficients, as one flat vector for each fit."""

    def __init__(self, form: Form, degrees: Ints, free: Bools, starts: Floats) -> None:
        self.free = free
        self.polynomial, self.term = np.nonzero(free)
        self._degree = degrees[self.term]
        first = _FIRST_VARIANCES[self._degree] * _GATE_FACTOR ** np.isin(
            self.polynomial, form.gates
        )
        self.variances = np.maximum(first, starts[:, free] ** 2)
        self._in_gate = np.isin(self.polynomial, form.gates)
        like = np.unique(3 * self.polynomial + self._degree, return_inverse=True)[1]
        self._like = (like[:, None] == np.arange(like.max() + 1)).astype(float)

    def update(self, weights: Floats, precision: Floats, pruning: bool = False) -> Floats:
        """Take the runs' evidence, and return how many coefficients they fix in each fit."""
        covariance = np.linalg.inv(_plus_diagonal(precision, 1 / self.variances))
        known = np.clip(1 - covariance.diagonal(axis1=1, axis2=2) / self.variances, 1e-9, 1)
        squares = weights[:, self.free] ** 2
        pooled = (squares @ self._like / (known @ self._like)) @ self._like.T
        pruned = self._in_gate & pruning
        pooling = np.where(pruned, _GATE_POOLING, _POOLING)
        variances = np.clip((squares + pooling * pooled) / (known + _POOLING), *_VARIANCES)
        self.variances = np.where(self._degree == 0, _VARIANCES[1], variances)
        return known.sum(axis=1)


def _plus_diagonal(matrices: Floats, diagonals: Floats) -> Floats:
    result, k = matrices.copy(), np.arange(diagonals.shape[1])
    result[:, k, k] += diagonals
    return result


def _fit_least_squares(
    form: Form, prior: _Prior, table: Floats, y: Floats, weights: Floats, used: Floats, steps: int
) -> tuple[Floats, Floats]:
    """Levenberg and Marquardt's method, with the prior as a weight decay."""
    fits, runs, own_terms = len(weights), used.sum(axis=1), table[prior.term]
    damping, noise = np.ones((fits, 1)), np.full((fits, 1), _FIRST_NOISE)
    for step in range(1, steps + 1):
        width = KINK_WIDTH if step == steps else max(_FIRST_WIDTH * _NARROWING**step, KINK_WIDTH)
        values, slopes = form.join(weights @ table, width)
        residuals = (y - values) * used
        jacobian = (slopes * used[:, None])[:, prior.polynomial] * own_terms
        normal = jacobian @ jacobian.transpose(0, 2, 1)
        if step % _STEPS_PER_EVIDENCE_UPDATE == 0 or step == steps:
            known = prior.update(weights, normal / noise[:, :, None])
            noise = (residuals**2).sum(axis=1) / np.maximum(runs - known, 1)
            noise = np.maximum(noise, _LEAST_NOISE)[:, None]
        decay, now = noise / prior.variances, weights[:, prior.free]
        damped = decay + damping * (decay + _LEAST_DAMPED_PRECISION * noise)
        downhill = jacobian @ residuals[:, :, None] - (decay * now)[:, :, None]
        change = np.linalg.solve(_plus_diagonal(normal, damped), downhill)[:, :, 0]
        tried = np.zeros((len(_STEP_LENGTHS), *weights.shape))
        tried[..., prior.free] = moved = now + _STEP_LENGTHS[:, None, None] * change
        costs = ((y - form.join(tried @ table, width)[0]) ** 2 * used).sum(axis=-1)
        best = np.argmin(costs + (decay * moved**2).sum(axis=-1), axis=0)
        weights = tried[best, np.arange(fits)]
        damping = np.clip(damping * _DAMPING_FACTORS[best, None], *_DAMPINGS)
    return weights, runs * np.log(noise[:, 0]) + known * np.log(runs)


def _fit_jump(
    form: Form, prior: _Prior, table: Floats, y: Floats, weights: Floats, used: Floats, steps: int
) -> tuple[Floats, Floats]:
    """Expectation-maximisation for a mixture of two regressions, with a logistic gate.

    Least squares would make the gate as steep and as bent as it takes to part the runs. As a
    classifier it pays for each term, and stays unsure where no run has been.
    """
    runs, own_terms = used.sum(axis=1), table[prior.term]
    in_base, in_gate, in_step = (prior.polynomial == k for k in range(3))
    noise = np.full((len(weights), 1), 4 * _FIRST_NOISE)
    for step in range(1, steps + 1):
        base, gate, height = (weights @ table).transpose(1, 0, 2)
        below, above = y - base, y - base - height
        upper = expit(gate + (step > 1) * (below**2 - above**2) / (2 * noise))
        chance = expit(gate)
        precision = np.zeros((len(weights), len(own_terms), len(own_terms)))
        for rows, columns, informs in (
            (in_base, in_base, 1 / noise),
            (in_base, in_step, upper / noise),
            (in_step, in_base, upper / noise),
            (in_step, in_step, upper / noise),
            (in_gate, in_gate, chance * (1 - chance)),
        ):
            block = (own_terms[rows] * (informs * used)[:, None]) @ own_terms[columns].T
            precision[:, np.flatnonzero(rows)[:, None], np.flatnonzero(columns)] = block
        pulls = np.stack(
            [(below - upper * height) / noise, upper - chance, upper * above / noise], 1
        )
        squares = ((upper * above**2 + (1 - upper) * below**2) * used).sum(axis=1)
        if step % 2 == 0 or step == steps:
            known = prior.update(weights, precision, pruning=step > _PRUNING_AFTER)
        now = weights[:, prior.free]
        uphill = (pulls * used[:, None] @ table.T)[:, prior.free] - now / prior.variances
        change = np.linalg.solve(_plus_diagonal(precision, 1 / prior.variances), uphill[:, :, None])
        change = change[:, :, 0]
        # Newton's method can overshoot on a logistic likelihood, so the gate's stride is bounded.
        stride, size = (np.linalg.norm(v[:, in_gate], axis=1, keepdims=True) for v in (change, now))
        change[:, in_gate] *= np.minimum(1, (1 + size / 2) / (stride + 1e-9))
        weights[:, prior.free] = now + change
        if step > 1:
            fitted = (squares / np.maximum(runs - known, 1))[:, None]
            noise = np.maximum(fitted, np.maximum(_COOLING * noise, _LEAST_NOISE))
    each = np.logaddexp(
        log_expit(gate) - above**2 / (2 * noise), log_expit(-gate) - below**2 / (2 * noise)
    )
    misfit = runs * (np.log(noise[:, 0]) - 1) - 2 * (each * used).sum(axis=1)
    return weights, misfit + known * np.log(runs)
