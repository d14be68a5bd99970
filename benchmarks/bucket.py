"""A bucket's requests and time for each run, as the campaign grows: python benchmarks/bucket.py"""

import os
import sys
import time
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import common  # noqa: F401 (it turns telemetry off)
import pandas as pd
from functions import TARGETS
from tables import header, row

from prefect_uq import Campaign, Study
from prefect_uq.campaign.loop import Loop
from prefect_uq.store.outcome import Outcome, collect

sys.path.append(str(Path(__file__).parent.parent / "tests"))

PROBLEM = TARGETS["borehole"]
STORED = (100, 10_000)
# How many times each call is measured. The sizes take turns, so that both meet the same load.
REPEATS = 30
# How many times a campaign is opened without a working copy.
OPENINGS = 5


class Sized:
    """A campaign that has `stored` results, and enough pending runs for the measurements."""

    def __init__(self, stored, server):
        # The design comes in groups of eight. Some runs stay pending, so that no check is due.
        size = (stored + 2 * REPEATS) // 8 * 8 + 8
        design = {"size": size, "optimization": "none"}
        self.study = Study(
            PROBLEM.inputs, {"outputs": ["y"]}, seed=1, design=design, stop={"max_runs": size}
        )
        self.stored, self.url, self._server = stored, server.new_url(), server
        self.campaign = Campaign(self.study, self.url)
        points = self.campaign.ask()
        self.results = pd.DataFrame({"y": PROBLEM(points)}, index=points.index)
        self.campaign.tell(self.results[:stored])
        self.costs = defaultdict(list)

    @contextmanager
    def measuring(self, call):
        def now():
            return len(self._server.requests), 1e3 * time.perf_counter(), 1e3 * time.process_time()

        before = now()
        yield
        self.costs[call].append([end - start for start, end in zip(before, now(), strict=True)])


def measure(campaigns, cache):
    for k in range(REPEATS):
        for each in campaigns:
            with each.measuring("`tell` of one run"):
                each.campaign.tell(each.results.iloc[[each.stored + k]])
    with ExitStack() as stack:
        loops = [Loop(each.study, each.url) for each in campaigns]
        for loop in loops:
            stack.enter_context(loop.writing(running=True))
        for k in range(REPEATS, 2 * REPEATS):
            for each, loop in zip(campaigns, loops, strict=True):
                values = collect(each.results.y[each.stored + k], {"y": ()})
                with each.measuring("Record a run"):
                    loop.record([Outcome(each.stored + k, 1, values)])
                with each.measuring("Update the arrays"):
                    loop.save()
    for k in range(OPENINGS):
        os.environ["XDG_CACHE_HOME"] = f"{cache}/{k}"
        for each in campaigns:
            with each.measuring("Open on a new machine"):
                Campaign(each.study, each.url)


if __name__ == "__main__":
    from s3_server import s3_server

    with TemporaryDirectory() as cache, s3_server() as server:
        os.environ |= server.variables | {"XDG_CACHE_HOME": cache}
        measure(campaigns := [Sized(stored, server) for stored in STORED], cache)
    header("Call", "Stored runs", "Requests", "Elapsed, ms", "Processor, ms")
    for call in campaigns[0].costs:
        for each in campaigns:
            medians = (f"{median(column):.0f}" for column in zip(*each.costs[call], strict=True))
            row(call, f"{each.stored:,}", *medians)
