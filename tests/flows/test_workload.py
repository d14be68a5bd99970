"""The time left in a step."""

from types import SimpleNamespace

import pytest

from prefect_uq.campaign.progress import Backlog, Counts
from prefect_uq.flows.workload import Workload
from prefect_uq.store.outcome import Outcome


@pytest.mark.parametrize(
    ("slots", "backlog", "duration", "turnarounds", "left"),
    [
        (2, Backlog(), 10, [10, 10], 70),
        (2, Backlog(queued=2, running=0), 0.4, [7, 7], 49),
        (2, Backlog(queued=2, running=0), 0.4, [900, 7, 7], 49),
        (256, Backlog(queued=10, running=3), 60, [61, 61], 300),
        (256, Backlog(queued=0, running=13), 60, [90, 90], 90),
    ],
    ids=["local", "slow to start", "once without a worker", "a full cluster", "an empty one"],
)
def test_it_includes_the_wait_to_start(slots, backlog, duration, turnarounds, left):
    execution = SimpleNamespace(run_ahead=False, runner="slurm")
    session = SimpleNamespace(
        study=SimpleNamespace(execution=execution),
        workers=None,
        counts=lambda: Counts(3, 0, 13, 0, None),
    )
    workload = Workload(session, SimpleNamespace(slots=lambda: slots, backlog=lambda: backlog))
    assert workload.counts(2).seconds_left is None
    for seconds in turnarounds:
        workload.finished([Outcome(0, 1, {"y": 1.0}, duration=duration)])
        workload.batch_took(seconds, 1)
    assert workload.counts(2).seconds_left == left
