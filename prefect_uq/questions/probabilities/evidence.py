"""What stands behind each probability, in plain words: its confirming runs, and the search."""

import math
from typing import Any

from prefect_uq.display.numbers import finite_or_none
from prefect_uq.errors import count
from prefect_uq.questions.probabilities.estimate import DEFAULT_TOLERANCE
from prefect_uq.questions.probabilities.results import ProbabilityResults
from prefect_uq.questions.probabilities.stored import StoredProbability


def as_data(results: ProbabilityResults, name: str) -> dict[str, Any] | None:
    """Return a limit's entry in the summary, or None if it has no result yet."""
    if not (stored := results.stored.get(name)):
        return None
    return {
        "confirming_runs": stored.confirming_runs,
        "misses": stored.misses,
        "ruled_out": finite_or_none(stored.ruled_out),
        "shares": results.shares(name),
    }


def evidence(results: ProbabilityResults, name: str) -> str:
    """Say how far runs have tested a probability. A count of runs needs no such test."""
    stored = results.stored.get(name)
    if not stored or math.isnan(stored.ruled_out):
        return ""
    share = math.floor(100 * stored.ruled_out)
    extent = "none" if not share else "over 99%" if share == 100 else f"{share}%"
    ways = "other ways" if stored.violations else "ways"
    search = f"The runs rule out {extent} of the {ways} to violate the limit"
    tolerance = results.study.stop.probability_error or DEFAULT_TOLERANCE
    search += (
        f" that would add over {100 * tolerance:g}% to its probability."
        if stored.violations
        else "."
    )
    return f"{_confirmation(stored)} {search}" if stored.violations else search


def _confirmation(stored: StoredProbability) -> str:
    if not stored.confirming_runs:
        return "No fresh runs have tested the predicted boundary."
    runs = f"Of {count(stored.confirming_runs, 'fresh run')} beside the predicted boundary"
    more = "" if stored.is_confirmed else " More are needed to confirm it."
    if not stored.misses:
        return f"{runs}, none landed on the wrong side.{more}"
    return f"{runs}, {stored.misses} landed on the wrong side, which widens the interval.{more}"


def not_ruled_out(results: ProbabilityResults) -> str:
    """Say what no search can find, if any probability comes from a surrogate."""
    names = [name for name in results.stored if evidence(results, name)]
    if not names:
        return ""
    crashes = any(results.limits[name].crash_counts for name in names)
    return (
        "The search covers only ways to violate a limit that persist as the inputs grow more "
        "extreme. It cannot rule out an island or a narrow band of violations"
        f"{', or runs that fail at random' * crashes}."
    )
