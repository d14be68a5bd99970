"""When failed runs end a campaign."""

import numpy as np

from prefect_uq.analysis.training import MIN_VALIDATION_RUNS
from prefect_uq.store.runs import DONE, FAILED, PENDING, PLANNED
from prefect_uq.store.store import Store
from prefect_uq.study.settings import Stop

# A campaign ends if this many of its first runs fail and none succeeds.
_MAX_INITIAL_FAILURES = 8
# While runs are pending, the share of failures is not judged on fewer runs than this.
_MIN_RUNS_FOR_A_SHARE = 24


def failure_stop(store: Store, stop: Stop) -> str | None:
    """Say why failures end the campaign, if they do. Each case is judged by itself."""
    for view in store.each_case():
        if reason := _failure_in_one_case(view, stop):
            return f"in case {view.cases[0].name}, " * store.has_cases + reason
    return None


def _failure_in_one_case(store: Store, stop: Stop) -> str | None:
    """Say why the failures of one case, or of a study without cases, end the campaign.

    Only the runs before the first unfinished one count, because crashes often come back sooner than
    successes. Runs that were placed on purpose near a limit do not count, as the analysis that
    chose them deals with their failures.
    """
    status = np.concatenate([t.status for t in store.paid_tables if t is not store.aimed])
    status = status[status != PLANNED]
    waiting = status == PENDING
    complete = not waiting.any()
    finished = status if complete else status[: waiting.argmax()]
    failed = int(np.count_nonzero(finished == FAILED))
    if failed == 0 or stop.max_failed_share == 1:
        return None
    # Runs that were imported, or carried over from before the study was revised, count as successes
    # if they are enough to give results alone.
    given = store.count(DONE) - sum(len(table.rows(DONE)) for table in store.paid_tables)
    given = given if given >= MIN_VALIDATION_RUNS else 0
    if failed == len(finished) and not given and (complete or failed >= _MAX_INITIAL_FAILURES):
        return f"the first {failed} runs all failed" if failed > 1 else "the only run failed"
    enough = complete or len(finished) >= _MIN_RUNS_FOR_A_SHARE
    if enough and failed > stop.max_failed_share * (len(finished) + given):
        return (
            f"{failed:,} of the first {len(finished):,} runs failed, "
            f"more than stop.max_failed_share = {stop.max_failed_share:g}"
        )
    return None
