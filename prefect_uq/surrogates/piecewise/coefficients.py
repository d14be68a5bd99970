"""Fitting the coefficients of a piecewise model, with automatic relevance determination.

Each coefficient w has a normal prior with its own variance v. Let Σ be the coefficient's posterior
variance. Then g = 1 − Σ / v says how well the runs determine it, from 0 to 1, and the evidence
update sets v to w² / g. Terms that the runs do not support thus shrink to zero. Here v is also
drawn a little towards the variance of similar terms.

Several fits are made at once. The first axis of most arrays runs over those fits.

Source: scikit-learn's `ARDRegression` does the same for linear models, after MacKay (1994).
"""

import numpy as np
from scipy.special import expit, log_expit

from prefect_uq.arrays import Bools, Floats, Ints
from prefect_uq.surrogates.base import Data
from prefect_uq.surrogates.piecewise.model import KINK_WIDTH, Form, Terms

# Kinks are first rounded over this width, so that the optimiser can move them.
_INITIAL_KINK_WIDTH = 0.2
# The width is multiplied by this at each step.
_KINK_NARROWING = 0.85
# Each least-squares step tries these fractions of the proposed change, and takes the best.
_STEP_LENGTHS = np.array([1.0, 0.4, 0.1, 0.0])
# The damping is then multiplied by the corresponding one of these factors.
_DAMPING_FACTORS = np.array([0.3, 2, 6, 20])
# The smallest and the largest damping.
_DAMPING_BOUNDS = (1e-3, 1e6)
# Damping is proportional to a coefficient's prior precision plus this, so that it is never zero.
_MIN_DAMPED_PRECISION = 0.1
# Least squares updates the prior variances once in this many steps.
_STEPS_PER_EVIDENCE_UPDATE = 4
# The weight with which a prior variance is drawn towards that of the terms of the same degree in
# the same polynomial. A coefficient that the runs determine fully has the weight 1.
_POOLING = 0.1
# The same weight for a jump's gate in the late steps. A run tells the gate only on which side it
# lies, so irrelevant terms can separate the runs by chance. Less pooling lets those shrink to zero.
_LATE_GATE_POOLING = 0.001
# The late steps are those after this one, by which time the gate is roughly in place.
_LAST_EARLY_STEP = 28
# The smallest and the largest prior variance.
_VARIANCE_BOUNDS = (1e-8, 1e4)
# The initial prior variances of a constant, a linear and a quadratic term.
_INITIAL_VARIANCES = np.array([100.0, 1.0, 0.03])
# The initial prior variances of a gate are larger by this factor.
_GATE_VARIANCE_FACTOR = 10
# The initial variance of the residuals, as a share of the output's variance.
_INITIAL_NOISE = 0.05
# The variance of the residuals is never taken to be smaller than this.
_MIN_NOISE = 1e-5
# When a jump is fitted, that variance keeps at least this share of its value at each step. If it
# fell faster, runs would be assigned to a side for good before the gate had settled.
_COOLING = 0.6


def fit_weights(
    form: Form, terms: Terms, data: Data, starts: Floats, used: Floats, steps: int
) -> tuple[Floats, Floats]:
    """Fit coefficients from the initial values `starts`, of shape (fits, polynomials, terms).

    `used` (fits, n) is 1 for the runs that each fit may use, and 0 for the others. The results are
    the coefficients and each fit's Bayesian information criterion, for which lower is better.
    """
    prior = _Prior(form, terms.degrees(data.space), terms.free(data.space, form), starts)
    table, y = terms.at(data.space, data.points), data.y[:, 0]
    fit = _fit_jump if form.jumps else _fit_least_squares
    return fit(form, prior, table, y, starts.copy(), used, steps)


class _Prior:
    """The prior variances of the coefficients that may be nonzero, with a row for each fit."""

    def __init__(self, form: Form, degrees: Ints, free: Bools, starts: Floats) -> None:
        self.free = free
        self.polynomial, self.term = np.nonzero(free)
        self._degree = degrees[self.term]
        first = _INITIAL_VARIANCES[self._degree] * _GATE_VARIANCE_FACTOR ** np.isin(
            self.polynomial, form.gates
        )
        self.variances = np.maximum(first, starts[:, free] ** 2)
        self._in_gate = np.isin(self.polynomial, form.gates)
        # Terms of one degree in one polynomial form a group, which shares a prior variance.
        group = np.unique(3 * self.polynomial + self._degree, return_inverse=True)[1]
        self._in_group = (group[:, None] == np.arange(group.max() + 1)).astype(float)

    def update(self, weights: Floats, precision: Floats, pruning: bool = False) -> Floats:
        """Update the prior variances, and return each fit's effective number of coefficients.

        `precision` is the information that the runs give about the coefficients. With `pruning`,
        irrelevant terms of a gate are allowed to shrink further.
        """
        covariance = np.linalg.inv(_plus_diagonal(precision, 1 / self.variances))
        determined = np.clip(1 - covariance.diagonal(axis1=1, axis2=2) / self.variances, 1e-9, 1)
        squares = weights[:, self.free] ** 2
        pooled = (squares @ self._in_group / (determined @ self._in_group)) @ self._in_group.T
        pruned = self._in_gate & pruning
        pooling = np.where(pruned, _LATE_GATE_POOLING, _POOLING)
        variances = np.clip(
            (squares + pooling * pooled) / (determined + _POOLING), *_VARIANCE_BOUNDS
        )
        self.variances = np.where(self._degree == 0, _VARIANCE_BOUNDS[1], variances)
        return determined.sum(axis=1)


def _plus_diagonal(matrices: Floats, diagonals: Floats) -> Floats:
    result, k = matrices.copy(), np.arange(diagonals.shape[1])
    result[:, k, k] += diagonals
    return result


def _fit_least_squares(
    form: Form, prior: _Prior, table: Floats, y: Floats, weights: Floats, used: Floats, steps: int
) -> tuple[Floats, Floats]:
    """Minimise the squared residuals plus the prior's penalty, by Levenberg-Marquardt steps."""
    fits, runs, own_terms = len(weights), used.sum(axis=1), table[prior.term]
    damping, noise = np.ones((fits, 1)), np.full((fits, 1), _INITIAL_NOISE)
    for step in range(1, steps + 1):
        width = (
            KINK_WIDTH
            if step == steps
            else max(_INITIAL_KINK_WIDTH * _KINK_NARROWING**step, KINK_WIDTH)
        )
        values, slopes = form.join(weights @ table, width)
        residuals = (y - values) * used
        jacobian = (slopes * used[:, None])[:, prior.polynomial] * own_terms
        normal = jacobian @ jacobian.transpose(0, 2, 1)
        if step % _STEPS_PER_EVIDENCE_UPDATE == 0 or step == steps:
            determined = prior.update(weights, normal / noise[:, :, None])
            noise = (residuals**2).sum(axis=1) / np.maximum(runs - determined, 1)
            noise = np.maximum(noise, _MIN_NOISE)[:, None]
        decay, now = noise / prior.variances, weights[:, prior.free]
        damped = decay + damping * (decay + _MIN_DAMPED_PRECISION * noise)
        downhill = jacobian @ residuals[:, :, None] - (decay * now)[:, :, None]
        change = np.linalg.solve(_plus_diagonal(normal, damped), downhill)[:, :, 0]
        tried = np.zeros((len(_STEP_LENGTHS), *weights.shape))
        tried[..., prior.free] = moved = now + _STEP_LENGTHS[:, None, None] * change
        costs = ((y - form.join(tried @ table, width)[0]) ** 2 * used).sum(axis=-1)
        best = np.argmin(costs + (decay * moved**2).sum(axis=-1), axis=0)
        weights = tried[best, np.arange(fits)]
        damping = np.clip(damping * _DAMPING_FACTORS[best, None], *_DAMPING_BOUNDS)
    return weights, runs * np.log(noise[:, 0]) + determined * np.log(runs)


def _fit_jump(
    form: Form, prior: _Prior, table: Floats, y: Floats, weights: Floats, used: Floats, steps: int
) -> tuple[Floats, Floats]:
    """Fit a jump as a mixture of two regressions with a logistic gate, by expectation-maximisation.

    Least squares would make the gate as steep and as curved as needed to separate the runs. Fitted
    as a classifier with a prior, the gate stays simple, and is uncertain where there are no runs.
    """
    runs, own_terms = used.sum(axis=1), table[prior.term]
    in_base, in_gate, in_height = (prior.polynomial == k for k in range(3))
    noise = np.full((len(weights), 1), 4 * _INITIAL_NOISE)
    for step in range(1, steps + 1):
        base, gate, height = (weights @ table).transpose(1, 0, 2)
        below, above = y - base, y - base - height
        # The probability that each run lies on the upper side, given its result.
        upper = expit(gate + (step > 1) * (below**2 - above**2) / (2 * noise))
        gate_probability = expit(gate)
        precision = np.zeros((len(weights), len(own_terms), len(own_terms)))
        for rows, columns, information in (
            (in_base, in_base, 1 / noise),
            (in_base, in_height, upper / noise),
            (in_height, in_base, upper / noise),
            (in_height, in_height, upper / noise),
            (in_gate, in_gate, gate_probability * (1 - gate_probability)),
        ):
            block = (own_terms[rows] * (information * used)[:, None]) @ own_terms[columns].T
            precision[:, np.flatnonzero(rows)[:, None], np.flatnonzero(columns)] = block
        derivatives = np.stack(
            [(below - upper * height) / noise, upper - gate_probability, upper * above / noise], 1
        )
        squares = ((upper * above**2 + (1 - upper) * below**2) * used).sum(axis=1)
        if step % 2 == 0 or step == steps:
            determined = prior.update(weights, precision, pruning=step > _LAST_EARLY_STEP)
        now = weights[:, prior.free]
        uphill = (derivatives * used[:, None] @ table.T)[:, prior.free] - now / prior.variances
        change = np.linalg.solve(_plus_diagonal(precision, 1 / prior.variances), uphill[:, :, None])
        change = change[:, :, 0]
        # Newton's method can overshoot on a logistic likelihood, so the gate's step is limited.
        stride, size = (np.linalg.norm(v[:, in_gate], axis=1, keepdims=True) for v in (change, now))
        change[:, in_gate] *= np.minimum(1, (1 + size / 2) / (stride + 1e-9))
        weights[:, prior.free] = now + change
        if step > 1:
            fitted = (squares / np.maximum(runs - determined, 1))[:, None]
            noise = np.maximum(fitted, np.maximum(_COOLING * noise, _MIN_NOISE))
    each = np.logaddexp(
        log_expit(gate) - above**2 / (2 * noise), log_expit(-gate) - below**2 / (2 * noise)
    )
    misfit = runs * (np.log(noise[:, 0]) - 1) - 2 * (each * used).sum(axis=1)
    return weights, misfit + determined * np.log(runs)
