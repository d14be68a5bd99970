"""Each limit's stored draws, in the inputs' own units, for the report's what-if part."""

import math

from prefect_uq.analysis.what_if import LimitDraws, Unavailable, WhatIf
from prefect_uq.questions.probabilities.estimate import DEFAULT_TOLERANCE
from prefect_uq.questions.probabilities.results import ProbabilityResults

# A category needs this many runs, which is as many as the trials of a level make.
_MIN_CATEGORY_RUNS = 2


def limit_draws(results: ProbabilityResults, name: str) -> WhatIf:
    limit, stored, runs = results.limits[name], results.stored.get(name), results.runs
    if not stored or not math.isfinite(stored.value):
        return Unavailable(name, "its chance is not known yet")
    if not (profile := results.profile(limit)):
        return Unavailable(
            name, "its chance is only a count of runs, with no surrogate to draw from"
        )
    if not len((draws := profile.draws).u):
        return Unavailable(name, "the surrogate shows no way to violate it")
    has_surrogate = not math.isnan(stored.ruled_out)
    tolerance = results.study.stop.probability_error or DEFAULT_TOLERANCE
    return LimitDraws(
        name=name,
        studied=(stored.value, stored.low, stored.high),
        x=results.inputs.x(runs.scores.unit(draws.u.astype(float))),
        weights=draws.weights,
        sides=draws.sides,
        is_complete=draws.is_complete,
        low_factor=draws.low_factor,
        high_allowance=draws.high_allowance,
        searched_down_to=tolerance * stored.value * has_surrogate,
        counts_crashes=limit.crash_counts,
        run_x=runs.tried_x[: None if limit.crash_counts else len(runs.x)]
        if has_surrogate
        else None,
        min_category_runs=_MIN_CATEGORY_RUNS,
    )
