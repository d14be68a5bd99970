"""The warnings that both a campaign's summary and `Result.probability` give."""

from prefect_uq.errors import count
from prefect_uq.study.settings import Limit


def ties_warning(name: str, limit: Limit, ties: int) -> str:
    change = "lower" if limit.sign > 0 else "raise"
    return (
        f"In {count(ties, 'run')}, the output equals the limit of {name} exactly, which does not "
        f"count as going {limit.side} {limit.level:.6g}. If it should, {change} the limit a little."
    )


def fit_warning(name: str, error: str) -> str:
    return (
        f"The surrogate for the limit of {name} could not be computed ({error}), so its chance is "
        "only a count of runs. Check the runs for extreme values."
    )
