"""Where a campaign stands and what to do next, in plain words."""

import math
from dataclasses import replace

from prefect_uq.analysis.probabilities import Obstacle
from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.analysis.stopping import Stall
from prefect_uq.errors import count
from prefect_uq.store.metadata import State

_STALLS: dict[Stall | Obstacle, tuple[str, str]] = {
    Stall.TABULATED: (
        "Stopped after {}, which cover every combination of inputs",
        "The indices come from the runs themselves, and more runs would only repeat them. "
        "Judge such a study by stop.index_error alone.",
    ),
    Stall.NOISE: (
        "Not converged after {}, and the simulator's noise keeps cv_error above its target",
        "Repeated runs differ, and no surrogate can predict that. The indices still converge: set "
        "stop.index_error in place of stop.cv_error, and run again. No run is lost.",
    ),
    Stall.FAILING_REGION: (
        "Not converged after {}, since no run can tell what happens where runs fail",
        "The rest meets the target. Repair the simulator there and use `prefect-uq retry`, or "
        "start a study whose inputs keep out of that region.",
    ),
    Stall.ESTIMATED_INPUTS: (
        "Not converged after {}, since the inputs' distributions are only estimates",
        "The rest meets the target. If you know an input's distribution, remove its "
        "estimated_from in the study. Use `prefect-uq revise` if you also correct it.",
    ),
    Stall.LEVEL: (
        "Not converged, and the error stopped falling after {}",
        "The output may be too rough for a surrogate, or the target finer than a check resolves. "
        "Accept a larger error, or set stop.on_stall = false to go on regardless.",
    ),
    Obstacle.UNREACHED: (
        "Not converged after {}, since no run passes a limit, even far out in the inputs' tails",
        "Such a chance has only an upper bound. Check the limit's value and units. If they are "
        "right and the bound is enough, there is nothing more to run.",
    ),
    Obstacle.FAILURES: (
        "Not converged after {}, since the simulator fails near a limit",
        "Repair it there and use `prefect-uq retry`. If a failed run means that the limit was "
        "passed, let the simulator return a value past it.",
    ),
    Obstacle.NOISE: (
        "Not converged after {}, since the simulator is too noisy for stop.probability_error",
        "The interval narrows only as the root of the runs, and stop.max_runs would not suffice. "
        "Raise either setting, and run again. No run is lost.",
    ),
    Obstacle.STEPS: (
        "Not converged after {}, since an output only says on which side of its limit a run lies",
        "Its probability is then a count of the design's runs, which stop.min_runs narrows. Far "
        "fewer runs will do if you put the limit on an output that says how near a run comes.",
    ),
    Obstacle.LEVEL: (
        "Not converged, and a probability's interval stopped narrowing after {}",
        "The output may jump at its limit, or the target be finer than a check resolves. Accept a "
        "larger stop.probability_error, or set stop.on_stall = false to go on regardless.",
    ),
}


def runs(snapshot: Snapshot, done: str = "") -> str:
    counts = snapshot.summary["runs"]
    notes = {
        "imported": snapshot.imported,
        "carried over": snapshot.carried,
        "to probe the error": snapshot.extra,
        "aimed at limits": snapshot.aimed,
        "failed": counts["failed"],
        "pending": counts["pending"],
    }
    extra = ", ".join(f"{n:,} {kind}" for kind, n in notes.items() if n)
    return count(counts["done"], "run") + done + (f" ({extra})" if extra else "")


def outcome(snapshot: Snapshot) -> str:
    """Say where the campaign stands and why."""
    now = snapshot.standing
    # A forecast is no use where more runs will not help.
    if now and snapshot.state == State.STALLED:
        now = replace(now, runs_in_all=None)
    has_no_error = now and snapshot.state == State.STALLED and not math.isfinite(now.error)
    because = f": {now}." if now and not has_no_error else "."
    met = now and now.error <= now.target
    match snapshot.state:
        case State.CONVERGED:
            return f"Converged after {runs(snapshot)}" + (because if met else ".")
        case State.BUDGET_EXHAUSTED if not snapshot.summary["runs"]["done"]:
            return "There are no runs, and stop.max_runs allows none."
        case State.BUDGET_EXHAUSTED if met and snapshot.runs_short:
            return f"Out of budget after {runs(snapshot)}, short of stop.min_runs."
        case State.BUDGET_EXHAUSTED if met and snapshot.training.has_too_few_judges:
            return f"Out of budget after {runs(snapshot)}, too few of them independent to judge by."
        case State.BUDGET_EXHAUSTED if met and _search_is_unfinished(snapshot):
            return f"Out of budget after {runs(snapshot)}, still searching for ways past a limit."
        case State.BUDGET_EXHAUSTED if met:
            return f"Out of budget after {runs(snapshot)}, with values of an input still untried."
        case State.BUDGET_EXHAUSTED:
            return f"Not converged, and out of budget after {runs(snapshot)}{because}"
        case State.STALLED:
            return _STALLS[snapshot.stall][0].format(runs(snapshot)) + because
        case State.FAILED:
            return f"Stopped by failures, with {runs(snapshot, ' done')}."
    return f"In progress, with {runs(snapshot, ' done')}{because}"


def _search_is_unfinished(snapshot: Snapshot) -> bool:
    unsearched = any(not found.is_searched for found in snapshot.probabilities.values())
    return bool(snapshot.study.stop.probability_error) and unsearched


def unseen(snapshot: Snapshot) -> str:
    """Say how large a region the runs could all have missed."""
    share = snapshot.summary["unseen_probability"]
    if not snapshot.sensitivity or not 0 < share < 1:
        return ""
    if snapshot.aimed:
        return (
            f"The indices and statistics rest on the {round(snapshot.training.draws):,} runs that "
            f"sample the inputs, which could miss a region of probability {100 * share:.2g}%. "
            "stop.min_runs lowers that. The probabilities use the aimed runs too."
        )
    return (
        "The runs could all have missed a region of the inputs with a probability of up to "
        f"{100 * share:.2g}%, which no interval allows for. stop.min_runs lowers that."
    )


def next_step(snapshot: Snapshot) -> str:
    study = snapshot.study
    match snapshot.state:
        case State.CONVERGED if snapshot.failures:
            return "To try the failed runs again, use `prefect-uq retry`, then run again."
        case State.CONVERGED if study.probabilities and not study.stop.probability_error:
            return (
                "For narrower probabilities, set stop.probability_error and run again. No run is "
                "repeated."
            )
        case State.CONVERGED:
            verb = "lower" if study.stop.index_error else "set"
            what = "indices" if study.probabilities else "intervals"
            return (
                f"For narrower {what}, {verb} stop.index_error and run again. No run is repeated."
            )
        case State.BUDGET_EXHAUSTED if not study.stop.max_runs:
            return "To go on, import more runs, or raise stop.max_runs and make new ones."
        case State.BUDGET_EXHAUSTED if snapshot.design_is_spent:
            return (
                f"A {study.design.method} design cannot grow. Start a new campaign with a "
                "larger one."
            )
        case State.BUDGET_EXHAUSTED:
            return "To go on, raise stop.max_runs and run again. No run is repeated."
        case State.STALLED:
            return _STALLS[snapshot.stall][1]
        case State.FAILED if snapshot.summary["runs"]["done"]:
            return "Repair the cause and use `prefect-uq retry`, or raise stop.max_failed_share."
        case State.FAILED:
            return "Repair the cause, try it with `prefect-uq check`, and run again."
    if study.simulator.function is None and not study.simulator.command:
        return "To go on, use `prefect-uq ask` and `prefect-uq tell`."
    return "`prefect-uq run` goes on from here."
