"""Testing whether the noise explains the residuals, and widening the posterior if it does not.

A real model never fits exactly. Its errors are smooth, so a thousand measurements may tell no more
than twenty independent ones would, and a posterior that ignores this is absurdly narrow.

Each output's residuals at the best fit are described by the simplest `ResidualModel` that they do
not reject. If that is the stated noise, the likelihood is left exact. Otherwise the fit stays a
least-squares one, and its variance is raised to what errors of the fitted covariance C would give.
With Q an orthonormal basis of the inputs' slopes, that is QᵀCQ, the sandwich covariance. Residuals
in all other directions get the largest variance in it.

Weighting the residuals by C⁻¹ instead would be right only if C were. With a wrong model it fits the
changes from one measurement to the next, and can leave the curve itself far from the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import stats
from scipy.optimize import minimize

from prefect_uq.arrays import TINY, Floats
from prefect_uq.inference.best_fit import BestFit
from prefect_uq.inference.observed import Observed
from prefect_uq.inference.residual_model import ResidualModel, Residuals, triangular_factor

# A richer model of the residuals must gain this much log likelihood...
_FIRST_PENALTY = 4.0
# ...and this much more for each parameter. A right model is then rejected about once in 500 times.
_PENALTY_PER_PARAMETER = 1.25
# A power must gain this much more still, since a chance one changes the posterior most.
_POWER_PENALTY = 2.5
# An input at the edge of its prior may want to lie this many times further out.
_EDGE_REACH = 100.0
# Outputs whose residuals together are this unlikely all count as noisier than stated.
_JOINT_SIGNIFICANCE = 1e-3
# A correlation or a power is fitted only to at least this many elements.
_MIN_ELEMENTS = 6
# The search for the length of a correlation starts from the best of this many values.
_STARTING_LENGTHS = 4
# The shortest length, at which neighbours are practically independent.
_MIN_LENGTH = 0.3
# The optimiser's iterations for each model.
_ITERATIONS = 20
# The noise and the model's error are searched for within this factor of the residuals' size.
_SEARCH_RANGE = 1e3
# The emulator's error is described by at most this many patterns.
_MAX_ERROR_PATTERNS = 8
# The variance is taken to be estimated with at least this many degrees of freedom.
_MIN_DEGREES_OF_FREEDOM = 3.0
# An uncertain variance is allowed for so that this quantile of the posterior is right.
_MATCHED_QUANTILE = 0.975
# A combination of the inputs is informed if its slope is more than this many standard deviations.
_MIN_INFORMED_SLOPE = 0.5
# The model's error is rescaled to the residuals if the fit leaves this share of its variance...
_MIN_UNABSORBED_SHARE = 0.7
# ...but by no more than this factor.
_MAX_RESCALING = 2.0

# The parameters that each richer model is free to fit.
_MODELS = (
    ("noise_factor",),
    ("size",),
    ("noise_factor", "size"),
    ("noise_factor", "size", "power"),
    ("noise_factor", "size", "length"),
    ("noise_factor", "size", "length", "power"),
)


@dataclass(frozen=True)
class Discrepancy:
    """What one output's residuals show beyond its noise."""

    model: ResidualModel
    mean_size: float  # of the output at the measured places
    least_noise_factor: float  # that the study allows, which is 1 if the noise is stated
    # The residuals' standard deviation, as a multiple of the stated noise. If the noise is learnt,
    # it is in the output's own units.
    spread: float
    # The correlation of the residuals at neighbouring measurements.
    correlation: float
    # How many independent measurements the output's are worth.
    effective_count: float
    degrees_of_freedom: float  # with which `spread` is known
    # The likelihood takes the `stretched` residuals to be independent, with their noise times this.
    likelihood_noise: float
    # Orthonormal patterns (m, k) of the residuals that are less noisy than that...
    patterns: Floats = field(repr=False)
    # ...and how many times less noisy each is.
    stretches: Floats = field(repr=False)

    def stretched(self, residuals: Floats) -> Floats:
        """Return rows of residuals with each pattern scaled to have the same noise as the rest."""
        return residuals + (residuals @ self.patterns * (self.stretches - 1)) @ self.patterns.T

    def deviation(self, predicted: Floats, noise: Floats) -> Floats:
        """Return the standard deviation of new measurements, whose stated noise is given."""
        model_error = self.model.model_error(predicted, self.mean_size)
        unsure = _allowance(self.degrees_of_freedom)
        deviation = np.hypot(self.model.noise_factor * noise, unsure * model_error)
        return np.maximum(deviation, self.least_noise_factor * noise)


def find_discrepancies(observed: Sequence[Observed], fit: BestFit) -> list[Discrepancy | None]:
    """Return each output's discrepancy, or None if its noise explains its residuals."""
    residuals = [
        Residuals(
            one.elements, values, one.residuals_at(fit.w[None])[1], one.independent_share(fit.w)
        )
        for one, values in zip(observed, fit.residuals, strict=True)
    ]
    # What the inputs could fit beyond the edge of their prior is no fault of the model.
    errors = [
        np.hstack([_emulator_errors(one, fit.w), _EDGE_REACH * beyond])
        for one, beyond in zip(observed, fit.beyond_edges, strict=True)
    ]
    outputs = range(len(observed))
    alone = [_simplest(residuals[k], np.hstack([fit.slopes[k], errors[k]])) for k in outputs]
    models, is_rejected = [model for model, _ in alone], [rejected for _, rejected in alone]
    if len(observed) > 1:
        # Outputs that can each be fitted may still ask for different inputs.
        whitened = [_whitened(residuals[k], models[k], fit.slopes[k], errors[k]) for k in outputs]
        for k in (k for k in outputs if not is_rejected[k]):
            shift, root, _ = _linear_fit(np.vstack(whitened[:k] + whitened[k + 1 :]))
            effects = np.hstack([fit.slopes[k] @ root, errors[k]])
            model, is_rejected[k] = _simplest(residuals[k], effects, fit.slopes[k] @ shift)
            models[k] = model if is_rejected[k] else models[k]
        # Many small excesses can add up, though none of them shows by itself.
        count, squares = sum(map(len, whitened)), _linear_fit(np.vstack(whitened))[2]
        if not any(is_rejected) and stats.chi2.sf(squares, count) < _JOINT_SIGNIFICANCE:
            factor = np.sqrt(squares / max(count - len(fit.w), 1))
            models = [replace(one, noise_factor=factor * one.noise_factor) for one in models]
            is_rejected = [True] * len(observed)
    return [
        _discrepancy(residuals[k], models[k], fit.slopes[k]) if is_rejected[k] else None
        for k in outputs
    ]


def _emulator_errors(one: Observed, w: Floats) -> Floats:
    """Return patterns (m, k) whose standard normal sum is the emulator's error at w."""
    emulator = one.emulator
    share = emulator.components_and_share(one.points(w[None]))[1][0] + emulator.nugget
    return (np.sqrt(share) * one.errors[:_MAX_ERROR_PATTERNS]).T


def _simplest(
    residuals: Residuals, effects: Floats, offset: Floats | float = 0.0
) -> tuple[ResidualModel, bool]:
    """Return the model with the least penalised cost, and whether it is more than the noise."""
    elements = residuals.elements
    given = ("noise_factor",) if elements.noise_prior else ()
    noise_alone, least = _fitted(residuals, given, effects, offset)
    is_long, has_curves = len(elements) >= _MIN_ELEMENTS, not elements.starts_curve.all()
    models = [
        free
        for free in _MODELS
        if set(free) > set(given)
        and ("power" not in free or is_long)
        and ("length" not in free or (is_long and has_curves))
    ]
    # The stated noise may itself be what is correlated, so a model with a correlation may have less
    # independent noise. It gets no credit for what residuals smaller than stated would gain anyway.
    smaller = _fitted(residuals, ("noise_factor",), effects, offset, may_be_smaller=True)
    overstated = (
        max(least - smaller[1], 0) if smaller[0].noise_factor < noise_alone.noise_factor else 0
    )
    best, noise_cost = noise_alone, least
    for free in reversed(models):
        is_correlated = "length" in free
        model, cost = _fitted(residuals, free, effects, offset, may_be_smaller=is_correlated)
        # The richest model comes first. If it gains too little, so do all that it contains.
        if free == models[-1] and noise_cost - cost < _FIRST_PENALTY + _PENALTY_PER_PARAMETER:
            break
        cost += _FIRST_PENALTY + _PENALTY_PER_PARAMETER * (len(free) - len(given))
        cost += overstated * is_correlated + _POWER_PENALTY * ("power" in free)
        if cost < least and residuals.long_run_variance(model) > elements.noise_range[0] ** 2:
            best, least = model, cost
    return best, best is not noise_alone


def _fitted(
    residuals: Residuals,
    free: Sequence[str],
    effects: Floats,
    offset: Floats | float,
    may_be_smaller: bool = False,
) -> tuple[ResidualModel, float]:
    """Return the likeliest model in which only these parameters are free, and its cost.

    With `may_be_smaller`, the factor on the noise may be less than the study allows.
    """
    if not free:
        return ResidualModel(), residuals.cost(ResidualModel(), effects, offset)
    elements = residuals.elements
    low, high = elements.noise_range
    low /= _SEARCH_RANGE if may_be_smaller else 1
    squares = ((residuals.values - offset) ** 2).sum() + elements.squares.sum()
    spread = max(np.sqrt(squares / elements.counts.sum()), low)
    size = spread * float(np.median(elements.noise))
    high = high if elements.noise_prior else max(_SEARCH_RANGE * spread, high)
    # Every parameter but the power is searched for as its logarithm.
    bounds = {
        "noise_factor": np.log([low, high]),
        "size": np.log([size / _SEARCH_RANGE, size * _SEARCH_RANGE]),
        "length": np.log([_MIN_LENGTH, len(elements)]),
        "power": np.array([0.0, 1.0]),
    }

    def model(vector: Floats) -> ResidualModel:
        pairs = zip(free, vector.tolist(), strict=True)
        return ResidualModel(**{k: v if k == "power" else float(np.exp(v)) for k, v in pairs})

    def cost(vector: Floats) -> float:
        return residuals.cost(model(vector), effects, offset)

    noise = np.clip(spread / 2 if "size" in free else spread, low, high)
    first = {"noise_factor": np.log(noise), "size": np.log(size), "power": 0.5}
    shortest, longest = bounds["length"]
    lengths = np.linspace(shortest, longest, _STARTING_LENGTHS if "length" in free else 1)
    starts = [np.array([(first | {"length": length})[k] for k in free]) for length in lengths]
    found = minimize(
        cost,
        min(starts, key=cost),
        method="SLSQP",
        bounds=[bounds[name] for name in free],
        options={"maxiter": _ITERATIONS, "ftol": 1e-2, "eps": 1e-4},
    )
    return model(found.x), float(found.fun)


def _whitened(residuals: Residuals, model: ResidualModel, slopes: Floats, errors: Floats) -> Floats:
    """Return the slopes and then the residuals, on a scale where all errors are standard normal."""
    columns = residuals.whitened(model, np.column_stack([errors, slopes, residuals.values]))[0]
    errors, columns = np.hsplit(columns, [errors.shape[1]])
    directions, sizes, _ = np.linalg.svd(errors, full_matrices=False)
    removed = (1 - 1 / np.sqrt(1 + sizes**2))[:, None] * (directions.T @ columns)
    return np.asarray(columns - directions @ removed, float)


def _linear_fit(whitened: Floats) -> tuple[Floats, Floats, float]:
    """Regress the last column on the others, whose weights have a standard normal prior.

    Return the weights' posterior mean, a root of their covariance, and the sum of squares left.
    """
    d = whitened.shape[1] - 1
    factor = triangular_factor(np.vstack([whitened, np.eye(d, d + 1)]))
    root = np.asarray(np.linalg.inv(factor[:d, :d]), float)
    return root @ factor[:d, d], root, float(factor[d, d] ** 2)


def _discrepancy(residuals: Residuals, model: ResidualModel, slopes: Floats) -> Discrepancy:
    elements, spread = residuals.elements, np.sqrt(residuals.variances(model).mean())
    directions, sizes, _ = np.linalg.svd(slopes, full_matrices=False)
    informed = max(int(np.sum(sizes > _MIN_INFORMED_SLOPE * spread)), 1)
    basis = np.asarray(directions[:, :informed], float)
    model = _matching_the_squares(residuals, model, basis)
    mean_variance = float(residuals.variances(model).mean())
    variances, combinations = np.linalg.eigh(residuals.covariance_of(model, basis))
    variances = np.maximum(variances, max(mean_variance, elements.noise_range[0] ** 2))
    variance = float(variances[-1])
    effective_count = len(elements) * mean_variance / variance
    # Repeats tell the size of the noise, but nothing of the model's own error.
    repeats = 0 if model.size else int(elements.counts.sum()) - len(elements)
    freedom = max(effective_count + repeats - informed, _MIN_DEGREES_OF_FREEDOM)
    model_errors = model.model_error(residuals.predicted, residuals.mean_size)
    single_noise = elements.noise * np.sqrt(elements.counts)
    model_share = float(np.mean((model_errors / single_noise) ** 2))
    spread = np.sqrt(model.noise_factor**2 + model_share)
    return Discrepancy(
        model=model,
        mean_size=residuals.mean_size,
        least_noise_factor=elements.noise_range[0],
        spread=float(spread),
        correlation=float(model.correlation * model_share / (spread**2 + TINY)),
        effective_count=effective_count,
        degrees_of_freedom=freedom,
        likelihood_noise=float(np.sqrt(variance)) * _allowance(freedom),
        patterns=basis @ combinations,
        stretches=np.sqrt(variance / variances),
    )


def _matching_the_squares(
    residuals: Residuals, model: ResidualModel, basis: Floats
) -> ResidualModel:
    """Rescale the model's error to give the sum of squares that the fit has left.

    The restricted likelihood mostly matches the changes between neighbours, and so misjudges the
    size of errors that are not exactly autoregressive. The sum of squares tells it only if the fit,
    whose slopes span the `basis`, absorbs little of such errors.
    """
    alone = replace(model, noise_factor=0.0)
    total = residuals.variances(alone).sum()
    expected = total - np.trace(residuals.covariance_of(alone, basis))
    if expected <= _MIN_UNABSORBED_SHARE * total:
        return model
    left = residuals.values - basis @ (basis.T @ residuals.values)
    found = left @ left - model.noise_factor**2 * (len(left) - basis.shape[1])
    factor = np.sqrt(np.clip(found / expected, _MAX_RESCALING**-2, _MAX_RESCALING**2))
    return replace(model, size=float(factor * model.size))


def _allowance(degrees_of_freedom: float) -> float:
    """Return how much wider Student's distribution is than the normal one."""
    student = stats.t.ppf(_MATCHED_QUANTILE, degrees_of_freedom)
    return float(student / stats.norm.ppf(_MATCHED_QUANTILE))
