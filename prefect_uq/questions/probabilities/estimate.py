"""The probability of one event, with its 95% interval.

There are two estimates. One counts the violations among the runs that sample the inputs. The other
samples a surrogate of the margin, which is how far the output lies beyond the limit; see
`reliability/`. The surrogate's interval is used where it can be trusted, and is cut to the count's.
It allows for untried categories (levels.py), for confirming runs that missed (predictions.py) and
for estimated distributions (estimated_inputs.py).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from prefect_uq.questions.probabilities.estimated_inputs import Estimation
from prefect_uq.questions.probabilities.events import Event
from prefect_uq.questions.probabilities.levels import Untried, suspected_violations, untried_levels
from prefect_uq.questions.probabilities.limit_runs import LimitRuns
from prefect_uq.questions.probabilities.predictions import Confirmation, Prediction, confirm
from prefect_uq.questions.probabilities.surrogate import EventSurrogate, fit_event
from prefect_uq.reliability.aiming import undecided_points
from prefect_uq.reliability.margin import Margin
from prefect_uq.reliability.probability import (
    SampledProbability,
    relative_error,
    sample_probability,
)
from prefect_uq.reliability.search import Search, plan_search

# In a study without stop.probability_error, the surrogate is sampled for this tolerance.
DEFAULT_TOLERANCE = 0.05
# The upper bound stays at least this large until a run violates the limit or the search is done.
_MIN_UNTESTED_BOUND = 1e-6
# The one-sided confidence of the count's bounds, where they are the answer...
_COUNT_CONFIDENCE = 0.975
# ...and where they only test the surrogate's answer.
COUNT_TEST_CONFIDENCE = 0.995
# The number of points near the limit at which noise is compared with the surrogate's own error.
_SCATTER_POINTS = 256


@dataclass(frozen=True)
class LimitEstimate:
    event: Event
    value: float
    low: float
    high: float
    # The relative error of the surrogate's own interval, before anything is added to it.
    surrogate_error: float
    # Whether the answer is the count of runs, because there is no surrogate to trust.
    is_counted: bool
    # The search for other violating regions.
    search: Search
    # The categories, and the ends of discrete inputs, that remain to be tried.
    untried: Untried
    # The fresh runs that test the predicted boundary.
    confirmation: Confirmation
    # The surrogate of the margin, with the probability that was sampled from it.
    fit: tuple[Margin, SampledProbability] | None
    # The share of the violations in which each comparison holds, if there are several.
    shares: dict[str, float]
    # Why the surrogate could not be computed, or "" if nothing went wrong.
    fit_error: str
    # If distributions are estimated: what they add to the interval, and the estimate without that.
    estimation: Estimation | None = None
    unwidened: "LimitEstimate | None" = None

    @property
    def error(self) -> float:
        return relative_error(self.value, self.low, self.high)

    @property
    def violations(self) -> int:
        """How many runs violate the limit."""
        return int(np.count_nonzero(self.event.possible_margins > 0))

    @property
    def ties(self) -> int:
        """How many runs lie exactly on the limit, and so do not violate it."""
        return int(np.count_nonzero(self.event.possible_margins == 0))

    @property
    def is_always_violated(self) -> bool:
        """Whether every run violates the limit and there is no surrogate, as for a constant."""
        return not self.fit and 0 < self.violations == len(self.event.possible_margins)

    @property
    def is_searched(self) -> bool:
        """Whether the search for other violating regions, and the levels' trials, are complete.

        A count needs neither, since the runs that it counts may lie anywhere.
        """
        return self.is_always_violated or not (len(self.search.runs) or len(self.untried.trials))

    @property
    def rests_on_surrogate(self) -> bool:
        """Whether the answer is neither a count of runs nor a formula of the inputs alone."""
        return not self.is_counted and bool(self.event.outputs)

    @property
    def is_confirmed(self) -> bool:
        return not len(self.confirmation.runs)

    def has_converged(self, tolerance: float) -> bool:
        return self.error <= tolerance and self.is_searched and self.is_confirmed

    @property
    def has_scatter(self) -> bool:
        """Whether the runs' scatter about a surrogate is its main error near the limit."""
        if not self.fit:
            return False
        margin, sampled = self.fit
        u = undecided_points(sampled, _SCATTER_POINTS)[0]
        return bool(len(u)) and any(one.scatter_exceeds_error(u) for one in margin.surrogates)


def random_stream(runs: LimitRuns, purpose: int = 0) -> np.random.Generator:
    """Return a generator that is the same whichever limits the study has, given the same runs."""
    return np.random.default_rng([runs.seed, 2 + purpose, len(runs.tried)])


def estimate_limit(
    event: Event, tolerance: float | None, predictions: Sequence[Prediction]
) -> LimitEstimate:
    """Estimate an event's probability. `predictions` are those made of its confirming runs."""
    estimate = _with_exact_inputs(event, tolerance or DEFAULT_TOLERANCE, predictions)
    sampled = estimate.fit[1] if estimate.fit and not estimate.is_counted else None
    if not np.isfinite(estimate.value) or not (estimation := Estimation.of(event.runs, sampled)):
        return estimate
    ends = np.array([[estimate.low], [estimate.value], [estimate.high]])
    low, high = (end.item() for end in estimation.widened(*ends))
    return replace(estimate, low=low, high=high, estimation=estimation, unwidened=estimate)


def _with_exact_inputs(
    event: Event, tolerance: float, predictions: Sequence[Prediction]
) -> LimitEstimate:
    """Estimate the probability as if the inputs' distributions were known exactly."""
    runs, rng = event.runs, random_stream(event.runs)
    fit, shares, fit_error = None, {}, ""
    try:
        if surrogate := fit_event(event):
            starts = [runs.u[event.violates], suspected_violations(runs, surrogate.margin, rng)]
            sampled = sample_probability(
                surrogate.margin, np.vstack(starts), tolerance, rng, runs.restriction
            )
            fit, shares = (surrogate.margin, sampled), _shares(event, surrogate, sampled)
    except np.linalg.LinAlgError as error:
        fit_error = str(error) or "its linear algebra failed"
    untried = untried_levels(event, fit[1] if fit else None, tolerance, rng)
    search = plan_search(fit, event.history, tolerance, rng, runs.restriction)
    low, high = _count_bounds(event, _COUNT_CONFIDENCE)
    estimate = LimitEstimate(
        event=event,
        value=event.violating_share,
        low=low,
        high=high,
        surrogate_error=fit[1].error if fit else np.inf,
        is_counted=True,
        search=replace(search, runs=runs.new(search.runs)),
        untried=replace(untried, trials=runs.new(untried.trials)),
        confirmation=Confirmation.needless(runs.inputs.d),
        fit=fit,
        shares=shares,
        fit_error=fit_error,
    )
    if fit:
        confirmation = confirm(event, fit, predictions, tolerance, rng)
        estimate = _from_surrogate(estimate, fit[1], confirmation, tolerance)
    # Until a run has violated the limit, nothing shows that the simulator can.
    return estimate if estimate.violations else replace(estimate, low=0.0)


def _count_bounds(event: Event, confidence: float) -> tuple[float, float]:
    low, high = event.count_bounds(confidence, np.zeros(1))
    return low.item(), high.item()


def _from_surrogate(
    counted: LimitEstimate,
    sampled: SampledProbability,
    confirmation: Confirmation,
    tolerance: float,
) -> LimitEstimate:
    """Return the surrogate's estimate, or the `counted` one if the count contradicts it."""
    low, high = sampled.low, sampled.high
    if not counted.is_searched:
        high = max(sampled.outer, _MIN_UNTESTED_BOUND * (not counted.violations))
    # At a level that no run has seen, the output may lie on either side of the limit.
    low, high = low - counted.untried.presumed_violating, high + counted.untried.probability
    low -= sampled.value * confirmation.violating.widening(tolerance)
    high += sampled.value * confirmation.within.widening(tolerance)
    least, most = _count_bounds(counted.event, COUNT_TEST_CONFIDENCE)
    if low > most or high < least:
        return counted
    low, high = max(low, least), min(high, most)
    value = float(np.clip(sampled.value, low, high))
    return replace(
        counted, value=value, low=low, high=high, is_counted=False, confirmation=confirmation
    )


def _shares(
    event: Event, surrogate: EventSurrogate, sampled: SampledProbability
) -> dict[str, float]:
    """Return the share of the violations in which each comparison holds, if there are several."""
    names = dict.fromkeys([*(c.text for c in event.comparisons), *surrogate.parts])
    violates = sampled.band.value > 0
    if len(names) < 2 or not sampled.value or not violates.any():
        return {}
    u, weights = sampled.u[violates], sampled.weights[violates]
    # A comparison without a surrogate has been the same in every run.
    constant = {c.text: float((margins > 0).any()) for c, margins in event.by_comparison.items()}
    return constant | {
        name: float(np.average(part.value(u) > 0, weights=weights))
        for name, part in surrogate.parts.items()
    }
