"""The warnings that both a campaign's summary and `Result.probability` give."""

from prefect_uq.display.quantities import number
from prefect_uq.errors import count
from prefect_uq.study.settings import Limit


def ties_warning(name: str, limit: Limit, ties: int) -> str:
    if limit.when:
        return (
            f"In {count(ties, 'run')}, the two sides of a comparison in {name} are exactly equal, "
            "which does not count as a violation. If it should, write <= or >=."
        )
    change = "lower" if limit.sign > 0 else "raise"
    return (
        f"In {count(ties, 'run')}, the output equals the limit of {name} exactly, which does not "
        f"count as going {limit.side} {number(limit.level, 6)}. If it should, {change} the limit "
        "a little."
    )


def undefined_warning(name: str, runs: int) -> str:
    return (
        f"In {count(runs, 'run')}, the formula of {name} has no value, as for the logarithm of a "
        "negative number. Beyond the range of a root, logarithm or arc, its comparison does not "
        "hold. Any other such run is left out. If that is not meant, rewrite it to cover them."
    )


def fit_warning(name: str, error: str) -> str:
    return (
        f"The surrogate for the limit of {name} could not be computed ({error}), so its chance is "
        "only a count of runs. Check the runs for extreme values."
    )
