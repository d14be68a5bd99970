"""The chance that one output passes one limit, from the stored runs."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from prefect_uq.analysis.limit_runs import LimitRuns
from prefect_uq.arrays import Floats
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

# Sets the sampling error of a study without stop.probability_error.
_DEFAULT_TOLERANCE = 0.05
_FEWEST_RUNS = 4
# No surrogate is believed below this, unless a run has passed the limit or searched for it.
_UNTESTED_BOUND = 1e-6
# One-sided levels of the count of runs past the limit: by itself, and as a check on a surrogate.
_COUNT_ALONE, COUNT_AS_CHECK = 0.975, 0.995


@dataclass(frozen=True)
class Chance:
    """`search` has the normal scores of the runs that would complete the search for regions."""

    value: float
    low: float
    high: float
    passed: int  # how many runs have
    is_noisy: bool
    is_counted: bool  # from the runs themselves, for want of a surrogate to trust
    is_stepped: bool  # the output only says pass or fail, so that no aimed run can help
    search: Floats
    fit: tuple[Margin, SampledProbability] | None

    @property
    def error(self) -> float:
        return relative_error(self.value, self.low, self.high)

    @property
    def has_scatter(self) -> bool:
        """Whether runs near the limit stray from the surrogate by enough to hold it back."""
        if not self.fit:
            return False
        margin, found = self.fit
        undecided = found.u[(found.band.low <= 0) & (found.band.high > 0)]
        if not len(undecided):
            return False
        return margin.scatter_exceeds_error(undecided)


def random_stream(runs: LimitRuns, purpose: int = 0) -> np.random.Generator:
    """The same runs give the same draws, whichever other limits the study has."""
    return np.random.default_rng([runs.seed, 2 + purpose, len(runs.x)])


def _counted(runs: LimitRuns, limit: Limit, confidence: float) -> tuple[float, float]:
    low, high = runs.counted(limit, confidence, np.zeros(1))
    return low.item(), high.item()


def chance_of(runs: LimitRuns, limit: Limit, tolerance: float | None) -> Chance:
    tolerance, rng = tolerance or _DEFAULT_TOLERANCE, random_stream(runs)
    evidence, tried, fit = runs.evidence(limit), runs.tried(limit), None
    levels = evidence.margins + limit.sign * limit.level
    if len(levels) >= _FEWEST_RUNS and varying(levels[:, None]).any():
        with suppress(np.linalg.LinAlgError):
            margin = Margin(runs.scores, evidence)
            fit = margin, sample_probability(margin, tried.u[tried.exceeds], tolerance, rng)
    search = searching_runs(fit, tried, tolerance, rng)
    search = search[runs.is_new(runs.inputs.x(runs.scores.unit(search)))]
    value, (low, high) = runs.share_passed(limit), _counted(runs, limit, _COUNT_ALONE)
    is_counted = True
    passed = int(tried.exceeds.sum())
    # A surrogate would draw the boundary halfway between a pass and a fail, and be sure of it.
    # Only among discrete inputs can the runs leave nothing in between.
    has_gaps = fit is not None and not all(item.discrete for item in runs.inputs.sampled.values())
    is_unplaced = has_gaps and has_few_values(evidence.margins)
    if fit and not (passed and fit[0].runs_needed_off_floor) and not is_unplaced:
        found, (least, most) = fit[1], _counted(runs, limit, COUNT_AS_CHECK)
        top = max(found.outer, _UNTESTED_BOUND * (not passed)) if len(search) else found.high
        # A surrogate that the count contradicts is set aside.
        if found.low <= most and least <= top:
            low, high, is_counted = max(found.low, least), min(top, most), False
            value = float(np.clip(found.value, low, high))
    # Until a run has passed the limit, nothing shows that the simulator can.
    low = low if passed else 0.0
    stepped = has_gaps and is_stepped(evidence.margins)
    # A count needs no search, since its runs may lie anywhere.
    search = search[:0] if stepped else search
    return Chance(value, low, high, passed, evidence.is_noisy, is_counted, stepped, search, fit)
