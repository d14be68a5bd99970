"""Where a campaign stands and what to do next, in plain words."""

import math
from collections.abc import Callable
from dataclasses import replace

from prefect_uq.analysis.criteria import CriterionStatus
from prefect_uq.errors import count
from prefect_uq.questions.answers import Answers
from prefect_uq.questions.protocol import OUT_OF_BUDGET
from prefect_uq.store.metadata import Reason, State
from prefect_uq.study.model import counts_crashes

# For a campaign that stalled before reasons were stored, if today's rules would not stop it.
_UNKNOWN_STALL = Reason(
    "unknown", "Not converged, and stalled after {runs}", "`prefect-uq run` checks it again."
)


def outcome(answers: Answers, describe: Callable[[CriterionStatus], str] = str) -> str:
    """Say where the campaign stands and why. `describe` words the error that decides it."""
    snapshot, status = answers.snapshot, answers.status
    match snapshot.state:
        case State.IN_PROGRESS:
            text = f"In progress, with {_runs(answers, ' done')}"
        case State.FAILED:
            return f"Stopped by failures, with {_runs(answers, ' done')}."
        case State.CONVERGED:
            text = f"Converged after {_runs(answers)}"
            status = status if status and status.is_met else None
        case State.BUDGET_EXHAUSTED if not snapshot.counts["done"]:
            return "There are no runs, and stop.max_runs allows none."
        case State.BUDGET_EXHAUSTED:
            text = _with_runs(answers.reason or OUT_OF_BUDGET.reason, answers)
            status = None if status and status.is_met else status
        case State.STALLED:
            text = _with_runs(answers.reason, answers)
            # A forecast is of no use where more runs will not help.
            is_known = status and math.isfinite(status.error)
            status = replace(status, forecast=None) if status and is_known else None
    return f"{text}: {describe(status)}." if status else f"{text}."


def _with_runs(reason: Reason | None, answers: Answers) -> str:
    return (reason or _UNKNOWN_STALL).outcome.replace("{runs}", _runs(answers))


def _runs(answers: Answers, suffix: str = "") -> str:
    """Return, for example, "40 runs done (8 imported, 1 failed)"."""
    snapshot = answers.snapshot
    kinds = {
        "imported": snapshot.imported,
        "carried over": snapshot.carried,
        "to probe the error": snapshot.extra,
        **answers.aimed_runs,
        "failed" if suffix else "more failed": snapshot.counts["failed"],
        "pending": snapshot.counts["pending"],
    }
    details = ", ".join(f"{n:,} {kind}" for kind, n in kinds.items() if n)
    return count(snapshot.counts["done"], "run") + suffix + (f" ({details})" if details else "")


def caveats(answers: Answers) -> str:
    """Say what the answers cannot know."""
    return " ".join(filter(None, (answer.caveat() for answer in answers.each)))


def next_step(answers: Answers) -> str:
    """Say what the user can do next."""
    snapshot, study = answers.snapshot, answers.snapshot.study
    match snapshot.state:
        case State.CONVERGED if snapshot.failures and not counts_crashes(study):
            return "To try the failed runs again, use `prefect-uq retry`, then run again."
        case State.CONVERGED:
            # The most specific question that has any advice gives it.
            return next(filter(None, (answer.advice() for answer in reversed(answers.each))), "")
        case State.BUDGET_EXHAUSTED if not study.stop.max_runs:
            return "To go on, import more runs, or raise stop.max_runs and make new ones."
        case State.BUDGET_EXHAUSTED if snapshot.design_is_used_up:
            return (
                f"A {study.design.method} design cannot grow. Start a new campaign with a "
                "larger one."
            )
        case State.BUDGET_EXHAUSTED:
            return "To go on, raise stop.max_runs and run again. No run is repeated."
        case State.STALLED:
            return (answers.reason or _UNKNOWN_STALL).advice
        case State.FAILED if snapshot.counts["done"]:
            return "Repair the cause and use `prefect-uq retry`, or raise stop.max_failed_share."
        case State.FAILED:
            return "Repair the cause, try it with `prefect-uq check`, and run again."
    if not study.simulator.can_be_run:
        return "To go on, use `prefect-uq ask` and `prefect-uq tell`."
    return "`prefect-uq run` goes on from here."
