"""The probability that one output violates one limit, with its 95% interval.

There are two estimates. One counts the violations among the runs that sample the inputs. The other
samples a surrogate of the margin, which is how far the output lies beyond the limit; see
`reliability/`. The surrogate's interval is used where it can be trusted, and is cut to the count's.
It allows for untried categories (levels.py) and estimated distributions (estimated_inputs.py).
"""

from dataclasses import dataclass, replace

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.questions.probabilities.estimated_inputs import Estimation
from prefect_uq.questions.probabilities.levels import Untried, suspected_violations, untried_levels
from prefect_uq.questions.probabilities.limit_runs import LimitRuns
from prefect_uq.reliability.margin import Margin, MarginRuns
from prefect_uq.reliability.plateaus import has_few_values, is_stepped
from prefect_uq.reliability.probability import (
    SampledProbability,
    relative_error,
    sample_probability,
)
from prefect_uq.reliability.search import searching_runs
from prefect_uq.study.settings import Limit
from prefect_uq.surrogates.rounding import varying

# In a study without stop.probability_error, the surrogate is sampled for this tolerance.
_DEFAULT_TOLERANCE = 0.05
# No surrogate is fitted to fewer runs than this.
_MIN_RUNS = 4
# The upper bound stays at least this large until a run violates the limit or the search is done.
_MIN_UNTESTED_BOUND = 1e-6
# The one-sided confidence of the count's bounds, where they are the answer...
_COUNT_CONFIDENCE = 0.975
# ...and where they only test the surrogate's answer.
COUNT_TEST_CONFIDENCE = 0.995


@dataclass(frozen=True)
class LimitEstimate:
    value: float
    low: float
    high: float
    # How many runs violate the limit.
    violations: int
    # How many lie exactly on it, and so do not.
    ties: int
    is_noisy: bool
    # Whether the answer is the count of runs, because there is no surrogate to trust.
    is_counted: bool
    # Whether the output only tells on which side of the limit a run lies, as a 0 or 1 does.
    only_gives_side: bool
    # Whether every run violates the limit and there is no surrogate, as for a constant output.
    is_always_violated: bool
    # The points, as normal scores, that would complete the search for other violating regions.
    search: Floats
    # The categories, and the ends of discrete inputs, that remain to be tried.
    untried: Untried
    # The surrogate of the margin, with the probability that was sampled from it.
    fit: tuple[Margin, SampledProbability] | None
    # Why the surrogate could not be computed, or "" if nothing went wrong.
    fit_error: str
    # If distributions are estimated: what they add to the interval, and the estimate without that.
    estimation: Estimation | None = None
    unwidened: "LimitEstimate | None" = None

    @property
    def error(self) -> float:
        return relative_error(self.value, self.low, self.high)

    @property
    def is_searched(self) -> bool:
        """Whether the search for other violating regions, and the levels' trials, are complete."""
        return not len(self.search) and not len(self.untried.trials)

    def has_converged(self, tolerance: float) -> bool:
        return self.error <= tolerance and self.is_searched

    @property
    def has_scatter(self) -> bool:
        """Whether the runs' scatter about the surrogate is its main error near the limit."""
        if not self.fit:
            return False
        margin, sampled = self.fit
        undecided = sampled.u[(sampled.band.low <= 0) & (sampled.band.high > 0)]
        return bool(len(undecided)) and margin.scatter_exceeds_error(undecided)


def random_stream(runs: LimitRuns, purpose: int = 0) -> np.random.Generator:
    """Return a generator that depends on the runs alone, and not on the study's other limits."""
    return np.random.default_rng([runs.seed, 2 + purpose, len(runs.x)])


def _count_bounds(runs: LimitRuns, limit: Limit, confidence: float) -> tuple[float, float]:
    low, high = runs.count_bounds(limit, confidence, np.zeros(1))
    return low.item(), high.item()


def estimate_limit(runs: LimitRuns, limit: Limit, tolerance: float | None) -> LimitEstimate:
    estimate = _with_exact_inputs(runs, limit, tolerance or _DEFAULT_TOLERANCE)
    sampled = estimate.fit[1] if estimate.fit and not estimate.is_counted else None
    if not np.isfinite(estimate.value) or not (estimation := Estimation.of(runs, sampled)):
        return estimate
    ends = np.array([[estimate.low], [estimate.value], [estimate.high]])
    low, high = (end.item() for end in estimation.widened(*ends))
    return replace(estimate, low=low, high=high, estimation=estimation, unwidened=estimate)


def _fit(
    runs: LimitRuns, limit: Limit, training: MarginRuns, tolerance: float, rng: np.random.Generator
) -> tuple[Margin, SampledProbability]:
    margin, history = Margin(runs.scores, training), runs.history(limit)
    starts = np.vstack([history.u[history.exceeds], suspected_violations(runs, margin, rng)])
    return margin, sample_probability(margin, starts, tolerance, rng)


def _with_exact_inputs(runs: LimitRuns, limit: Limit, tolerance: float) -> LimitEstimate:
    """Estimate the probability as if the inputs' distributions were known exactly."""
    rng, training = random_stream(runs), runs.margin_runs(limit)
    fit, fit_error = None, ""
    levels = training.margins + limit.sign * limit.level
    if len(levels) >= _MIN_RUNS and varying(levels[:, None]).any():
        try:
            fit = _fit(runs, limit, training, tolerance, rng)
        except np.linalg.LinAlgError as error:
            fit_error = str(error) or "its linear algebra failed"
    untried = untried_levels(runs, limit, fit[1] if fit else None, tolerance, rng)
    trials = _new(runs, untried.trials)
    search = _new(runs, searching_runs(fit, runs.history(limit), tolerance, rng))
    value, (low, high) = runs.violating_share(limit), _count_bounds(runs, limit, _COUNT_CONFIDENCE)
    margins, is_counted = runs.possible_margins(limit), True
    violations = int(np.count_nonzero(margins > 0))
    # If the output has only a few values, a surrogate would put the boundary halfway between two
    # runs and be sure of it. That is right only for discrete inputs, where nothing lies between.
    has_gaps = fit is not None and not all(item.discrete for item in runs.inputs.sampled.values())
    boundary_is_unknown = has_gaps and has_few_values(training.margins)
    if fit and not (violations and fit[0].runs_needed_off_floor) and not boundary_is_unknown:
        sampled, (least, most) = fit[1], _count_bounds(runs, limit, COUNT_TEST_CONFIDENCE)
        top = sampled.high
        if len(search) or len(trials):
            top = max(sampled.outer, _MIN_UNTESTED_BOUND * (not violations))
        # At a level that no run has seen, the output may lie on either side of the limit.
        bottom, top = sampled.low - untried.presumed_violating, top + untried.probability
        # The surrogate is not used if the count contradicts it.
        if bottom <= most and least <= top:
            low, high, is_counted = max(bottom, least), min(top, most), False
            value = float(np.clip(sampled.value, low, high))
    only_gives_side = has_gaps and is_stepped(training.margins)
    is_always_violated = not fit and 0 < violations == len(margins)
    if only_gives_side or is_always_violated:
        # A count needs no search, since the runs that it counts may lie anywhere.
        search, trials = search[:0], trials[:0]
    return LimitEstimate(
        value=value,
        # Until a run has violated the limit, nothing shows that the simulator can.
        low=low if violations else 0.0,
        high=high,
        violations=violations,
        ties=int(np.count_nonzero(margins == 0)),
        is_noisy=training.is_noisy,
        is_counted=is_counted,
        only_gives_side=only_gives_side,
        is_always_violated=is_always_violated,
        search=search,
        untried=replace(untried, trials=trials),
        fit=fit,
        fit_error=fit_error,
    )


def _new(runs: LimitRuns, u: Floats) -> Floats:
    """Return those of the points u, in normal scores, that have not been run."""
    return u[runs.is_new(runs.inputs.x(runs.scores.unit(u)))]
