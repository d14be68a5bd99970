"""The probability that one output violates one limit, with its 95% interval.

There are two estimates. One counts the violations among the runs that sample the inputs. The other
samples a surrogate of the margin, which is how far the output lies beyond the limit; see
`reliability/`. The surrogate's interval is used where it can be trusted, and is cut to the count's.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.questions.probabilities.limit_runs import LimitRuns
from prefect_uq.reliability.margin import Margin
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
    is_noisy: bool
    # Whether the answer is the count of runs, because there is no surrogate to trust.
    is_counted: bool
    # Whether the output only tells on which side of the limit a run lies, as a 0 or 1 does.
    only_gives_side: bool
    # The points, as normal scores, that would complete the search for other violating regions.
    search: Floats
    # The surrogate of the margin, with the probability that was sampled from it.
    fit: tuple[Margin, SampledProbability] | None

    @property
    def error(self) -> float:
        return relative_error(self.value, self.low, self.high)

    def has_converged(self, tolerance: float) -> bool:
        return self.error <= tolerance and not len(self.search)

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
    tolerance, rng = tolerance or _DEFAULT_TOLERANCE, random_stream(runs)
    training, history, fit = runs.margin_runs(limit), runs.history(limit), None
    levels = training.margins + limit.sign * limit.level
    if len(levels) >= _MIN_RUNS and varying(levels[:, None]).any():
        with suppress(np.linalg.LinAlgError):
            margin = Margin(runs.scores, training)
            fit = margin, sample_probability(margin, history.u[history.exceeds], tolerance, rng)
    search = searching_runs(fit, history, tolerance, rng)
    search = search[runs.is_new(runs.inputs.x(runs.scores.unit(search)))]
    value, (low, high) = runs.violating_share(limit), _count_bounds(runs, limit, _COUNT_CONFIDENCE)
    violations, is_counted = int(history.exceeds.sum()), True
    # If the output has only a few values, a surrogate would put the boundary halfway between two
    # runs and be sure of it. That is right only for discrete inputs, where nothing lies between.
    has_gaps = fit is not None and not all(item.discrete for item in runs.inputs.sampled.values())
    boundary_is_unknown = has_gaps and has_few_values(training.margins)
    if fit and not (violations and fit[0].runs_needed_off_floor) and not boundary_is_unknown:
        sampled, (least, most) = fit[1], _count_bounds(runs, limit, COUNT_TEST_CONFIDENCE)
        top = sampled.high
        if len(search):
            top = max(sampled.outer, _MIN_UNTESTED_BOUND * (not violations))
        # The surrogate is not used if the count contradicts it.
        if sampled.low <= most and least <= top:
            low, high, is_counted = max(sampled.low, least), min(top, most), False
            value = float(np.clip(sampled.value, low, high))
    only_gives_side = has_gaps and is_stepped(training.margins)
    return LimitEstimate(
        value=value,
        # Until a run has violated the limit, nothing shows that the simulator can.
        low=low if violations else 0.0,
        high=high,
        violations=violations,
        is_noisy=training.is_noisy,
        is_counted=is_counted,
        only_gives_side=only_gives_side,
        # A count needs no search, since the runs that it counts may lie anywhere.
        search=search[:0] if only_gives_side else search,
        fit=fit,
    )
