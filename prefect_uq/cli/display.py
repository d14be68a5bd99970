"""Progress on standard error: live in a terminal, a plain line per step in a log."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.spinner import Spinner
from rich.table import Table
from rich.text import Text

from prefect_uq.analysis.criteria import CriterionStatus
from prefect_uq.campaign.progress import Counts, Watcher
from prefect_uq.cli.options import warn

# A log gets a line at least this often, to show that a long step is still going.
_QUIET_SECONDS = 900
# A cluster's queue is first logged after this many seconds, and then at doubling intervals.
_FIRST_NEWS_SECONDS = 5


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def _tally(counts: Counts) -> str:
    text = f"{counts.done:,} done, {counts.failed:,} failed"
    backlog = counts.backlog
    if backlog.queued is not None:
        text += f", {backlog.running:,} running, {backlog.queued:,} queued"
    elif counts.in_flight:
        text += f", {counts.in_flight:,} in flight"
    if backlog.waiting_for:
        text += f"; waiting for {backlog.waiting_for}"
    elif counts.seconds_left:
        text += f"; about {_duration(counts.seconds_left)} left in this step"
    return text


class _Log(Watcher):
    def __init__(self, quiet_start: bool) -> None:
        self._last = time.monotonic()
        self._begun = quiet_start
        self._news_after, self._waited_for = float(_FIRST_NEWS_SECONDS), ""

    def _say(self, text: str) -> None:
        self._last = time.monotonic()
        warn(f"{time.strftime('%H:%M:%S')}  {text}")

    def waiting(self, what: str) -> None:
        if not self._begun:
            self._say(what)

    def note(self, text: str) -> None:
        self._say(text)

    def running(self, counts: Counts) -> None:
        if not self._begun:
            self._begun = True
            self._say(
                f"Running the simulator: {counts.done:,} done, {counts.pending:,} to go "
                "in this step"
            )
            return
        backlog, quiet = counts.backlog, time.monotonic() - self._last
        if backlog.waiting_for not in ("", self._waited_for):
            self._news_after, self._waited_for = _FIRST_NEWS_SECONDS, backlog.waiting_for
        has_news = backlog.waiting_for or backlog.queued is not None
        if quiet > (self._news_after if has_news else _QUIET_SECONDS):
            self._news_after = min(2 * self._news_after, _QUIET_SECONDS)
            self._say(_tally(counts))

    def checking(self, counts: Counts) -> None:
        self._say(f"Checking convergence at {counts.done:,} runs")

    def checked(self, counts: Counts, status: CriterionStatus | None) -> None:
        self._say(_tally(counts) + (f"; {status}" if status else ""))


class _Terminal(Watcher):
    def __init__(self, live: Live) -> None:
        self._live, self._spinner = live, Spinner("dots")
        self._status: CriterionStatus | None = None
        self._step = 0

    def _show(self, text: str, bar: ProgressBar | None = None) -> None:
        line = Table.grid(padding=(0, 1))
        line.add_row(self._spinner, *filter(None, [bar]), Text(text))
        self._live.update(
            Group(line, *([Text(f"  {self._status}", "dim")] if self._status else []))
        )

    def waiting(self, what: str) -> None:
        self._show(what)

    def note(self, text: str) -> None:
        self._live.console.print(Text(text))

    def running(self, counts: Counts) -> None:
        self._step = max(self._step, counts.pending)
        self._show(_tally(counts), ProgressBar(self._step, self._step - counts.pending, width=12))

    def checked(self, counts: Counts, status: CriterionStatus | None) -> None:
        self._status, self._step = status, 0


@contextmanager
def display(*, quiet_start: bool = False) -> Iterator[Watcher]:
    console = Console(stderr=True)
    if not console.is_terminal or console.is_dumb_terminal:
        yield _Log(quiet_start)
        return
    with Live(console=console, transient=True, refresh_per_second=6, redirect_stdout=False) as live:
        yield _Terminal(live)
