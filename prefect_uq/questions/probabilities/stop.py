"""When the probabilities have converged, and when more runs would not narrow them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from prefect_uq.analysis.criteria import PlateauTest
from prefect_uq.arrays import Floats
from prefect_uq.errors import choices
from prefect_uq.questions.probabilities.estimate import LimitEstimate
from prefect_uq.questions.probabilities.stored import GROUP, read_next_runs, read_probabilities
from prefect_uq.questions.protocol import CONVERGED, NEEDS_RUNS, OUT_OF_BUDGET, Budget, Verdict
from prefect_uq.reliability.probability import MIN_PROBABILITY, relative_error
from prefect_uq.store.metadata import Reason, State
from prefect_uq.store.store import Store
from prefect_uq.study.model import Study, counts_crashes

# With this many runs, the noise has been measured well enough to stop the campaign for it.
_MIN_RUNS_TO_STOP_ON_NOISE = 128
# Noise stops the campaign if the whole budget would leave the error at more than this multiple of
# its target. With noise, the error falls as the square root of the runs.
_MAX_FINAL_ERROR_RATIO = 1.5
# A limit is given up once this many runs near the limits have failed.
_MAX_FAILURES_NEAR_LIMITS = 8
# An output is taken to stop at its limit once this many runs equal it, and none violates it.
_MIN_TIES = 3
# An error counts as stalled if it has hardly fallen while the runs doubled.
_STALL_TEST = PlateauTest(growth=2, min_slope=-0.2, min_share_of_best=0.8)
# That test is not applied before there are this many runs.
_MIN_RUNS_TO_STALL = 256
# Estimated distributions stop the campaign if they alone cause this share of the tolerated error.
# The runs would then have to reach about half the tolerance, or less, to make up for them.
_MAX_ESTIMATION_SHARE = 0.85

# A check stores the codes of these reasons with each limit.
NEVER_VIOLATED = Reason(
    "unreached",
    "Not converged after {runs}, since no run violates a limit, even far out in the inputs' tails",
    "Such a probability has only an upper bound. Check the limit's value and units. If they are "
    "right and the bound is enough, there is nothing more to run.",
)
FAILURES_NEAR_LIMIT = Reason(
    "failures",
    "Not converged after {runs}, since the simulator fails near a limit",
    "Repair it there and use `prefect-uq retry`. If a failed run means that the limit was "
    "violated, add crash_counts = true to the limit, and run again. No run is lost.",
)
NOISE = Reason(
    "noise",
    "Not converged after {runs}, since the simulator is too noisy for stop.probability_error",
    "The interval narrows only as the root of the runs, and stop.max_runs would not suffice. "
    "Raise either setting, and run again. No run is lost.",
)
# No check gives this reason, but one that is stored in format 2 may have it.
ONLY_GIVES_SIDE = Reason(
    "steps",
    "Not converged after {runs}, since an output only says on which side of its limit a run lies",
    "Change stop.max_runs, and run again to aim runs at its boundary. Far fewer will do if you put "
    "the limit on an output that says how near a run comes.",
)
ERROR_PLATEAU = Reason(
    "level",
    "Not converged, and a probability's interval stopped narrowing after {runs}",
    "The boundary may be too ragged, or the target finer than a check resolves. Accept a "
    "larger stop.probability_error, or set stop.on_stall = false to go on regardless.",
)
STOPS_AT_LIMIT = Reason(
    "on_limit",
    "Not converged after {runs}, since an output reaches its limit exactly but never goes beyond",
    "A value that equals the limit does not violate it. If it should, move the limit a little "
    "towards the other runs, and run again. No run is lost.",
)
FAILING_LEVEL = Reason(
    "failing_level",
    "Not converged after {runs}, since the simulator fails at a category, or at an end of a "
    "discrete input, that could matter to a probability",
    FAILURES_NEAR_LIMIT.advice,
)
NO_SURROGATE = Reason(
    "no_surrogate",
    "Not converged after {runs}, since the surrogate of a limit could not be computed",
    "Its probability is then a count of the design's runs, which stop.min_runs narrows. Check the "
    "runs for extreme values.",
)
ESTIMATED_INPUTS = Reason(
    "estimated_distributions",
    "Not converged after {runs}, since the inputs' distributions are only estimates, which keeps "
    "a probability's interval wide",
    "More runs would not help, but more values of the inputs would. If you know a distribution, "
    "tails included, remove its estimated_from in the study.",
)
_BY_CODE = {
    reason.code: reason
    for reason in (
        NEVER_VIOLATED,
        FAILURES_NEAR_LIMIT,
        NOISE,
        ONLY_GIVES_SIDE,
        ERROR_PLATEAU,
        STOPS_AT_LIMIT,
        FAILING_LEVEL,
        NO_SURROGATE,
        ESTIMATED_INPUTS,
    )
}
NO_USEFUL_RUN = Reason(
    "no_useful_run",
    "Not converged after {runs}, since no untried point would narrow a probability's interval",
    "Accept a larger stop.probability_error, or raise stop.min_runs to add runs everywhere.",
)
SEARCH_UNFINISHED = Reason(
    "search_unfinished",
    "Out of budget after {runs}, still searching for other ways to violate a limit",
)
UNCONFIRMED = Reason(
    "unconfirmed", "Out of budget after {runs}, before fresh runs could confirm a probability"
)


def verdict(study: Study, store: Store, budget: Budget) -> Verdict:
    if not (tolerance := study.stop.probability_error):
        return CONVERGED
    dataset = store.results.dataset(GROUP)
    stored = read_probabilities(dataset, study.probabilities)
    unconverged = [one for one in stored.values() if not one.has_converged(tolerance)]
    if not unconverged and len(stored) == len(study.probabilities):
        return CONVERGED
    if read_next_runs(dataset) is not None:
        if budget.runs_left > 0:
            return NEEDS_RUNS
        if all(one.error <= tolerance for one in unconverged):
            is_searched = all(one.is_searched for one in unconverged)
            return Verdict(
                State.BUDGET_EXHAUSTED, UNCONFIRMED if is_searched else SEARCH_UNFINISHED
            )
        return OUT_OF_BUDGET
    reasons = [
        *_unknown_outputs(study, store),
        *_refused_formulas(study, dataset.attrs if dataset else {}),
        *(_BY_CODE[one.stall_code] for one in unconverged if one.stall_code),
        NO_USEFUL_RUN,
    ]
    return Verdict(State.STALLED, reasons[0])


def _unknown_outputs(study: Study, store: Store) -> list[Reason]:
    """Give a reason for each limit on an output that the simulator does not return.

    Only a study that leaves its outputs undeclared gets this far with such a limit.
    """
    return [
        Reason(
            "unknown_output",
            f"Not converged after {{runs}}, since the limit of {name} is on {limit.output!r}, "
            "which is not an output of the simulator",
            f"Correct probabilities.{name}.output, and run again. No run is lost. "
            + choices(limit.output, store.outputs, "outputs"),
        )
        for name, limit in study.probabilities.items()
        if limit.output is not None and limit.output not in store.outputs
    ]


def _refused_formulas(study: Study, notes: Mapping[str, Any]) -> list[Reason]:
    """Give a reason for each `when` that does not fit the outputs which the simulator returns."""
    return [
        Reason(
            "refused_formula",
            f"Not converged after {{runs}}, since the formula of {name} does not fit the outputs",
            f"Correct probabilities.{name}.when, and run again. No run is lost. {refusal}",
        )
        for name, refusal in notes.get("refusals", {}).items()
        if name in study.probabilities
    ]


def stall_reason(
    estimate: LimitEstimate, study: Study, done: int, history: tuple[Floats, Floats]
) -> Reason | None:
    """Say why more runs would not narrow one limit's interval enough, if they would not.

    `done` counts the finished runs. `history` has that count and the error at each earlier check.
    """
    stop, failures = study.stop, estimate.event.runs.failures_near_limits
    tolerance = stop.probability_error or 1
    # Where crashes count, runs are aimed at them on purpose.
    if counts_crashes(study):
        failures = None
    if _is_limited_by_estimation(estimate, tolerance):
        return ESTIMATED_INPUTS
    # The other reasons concern only the part of the error that runs can reduce.
    stated_error, estimate = estimate.error, estimate.unwidened or estimate
    if estimate.is_searched and (reason := _nothing_to_aim_at(estimate, tolerance)):
        return reason
    if failures and failures[0] >= _MAX_FAILURES_NEAR_LIMITS and estimate.error > tolerance:
        return FAILURES_NEAR_LIMIT
    if estimate.event.is_noisy and done >= _MIN_RUNS_TO_STOP_ON_NOISE and estimate.has_scatter:
        # The stated interval is also widened for an unfinished search, so take the surrogate's own.
        final_error = estimate.surrogate_error * np.sqrt(done / max(stop.max_runs, done))
        return NOISE if final_error > _MAX_FINAL_ERROR_RATIO * tolerance else None
    counts, errors = np.r_[history[0], done], np.r_[history[1], stated_error]
    is_flat = done >= _MIN_RUNS_TO_STALL and _STALL_TEST.holds(counts, errors)
    return ERROR_PLATEAU if is_flat else None


def _nothing_to_aim_at(estimate: LimitEstimate, tolerance: float) -> Reason | None:
    """Say why no run near a boundary can help, once the search and the trials are complete."""
    if estimate.untried.failing > tolerance * estimate.value:
        return FAILING_LEVEL
    if estimate.is_always_violated:
        return None
    if estimate.fit_error:
        return NO_SURROGATE
    if not estimate.violations and estimate.ties >= _MIN_TIES and not estimate.value:
        return STOPS_AT_LIMIT
    is_out_of_range = not estimate.violations and (
        estimate.high <= MIN_PROBABILITY + estimate.untried.probability
    )
    if estimate.fit and not is_out_of_range:
        return None
    return STOPS_AT_LIMIT if estimate.ties and not estimate.violations else NEVER_VIOLATED


def _is_limited_by_estimation(estimate: LimitEstimate, tolerance: float) -> bool:
    """Tell whether the runs have met the tolerance, and estimated distributions prevent it."""
    if not estimate.estimation or not estimate.unwidened:
        return False
    low, high = (end.item() for end in estimate.estimation.bounds(np.array([estimate.value])))
    is_wide = relative_error(estimate.value, low, high) > _MAX_ESTIMATION_SHARE * tolerance
    return is_wide and estimate.unwidened.has_converged(tolerance)
