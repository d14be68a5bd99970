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

from prefect_uq.analysis.forecast import Standing
from prefect_uq.campaign.progress import Counts, Watcher
from prefect_uq.cli.options import warn

# A log gets a line at least this often, to show that a long step is still going.
_QUIET_SECONDS = 900


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def _tally(counts: Counts) -> str:
    text = f"{counts.done:,} done, {counts.failed:,} failed"
    if counts.pending:
        text += f", {counts.in_flight:,} in flight"
    if counts.seconds_left:
        text += f"; about {_duration(counts.seconds_left)} left in this step"
    return text


class _Log(Watcher):
    def __init__(self) -> None:
        self._last = time.monotonic()
        self._begun = False

    def _say(self, text: str) -> None:
        self._last = time.monotonic()
        warn(f"{time.strftime('%H:%M:%S')}  {text}")

    def waiting(self, what: str) -> None:
        if not self._begun:
            self._say(what)

    def running(self, counts: Counts) -> None:
        if not self._begun:
            self._begun = True
            self._say(
                f"Running the simulator: {counts.done:,} done, {counts.pending:,} to go "
                "in this step"
            )
        elif time.monotonic() > self._last + _QUIET_SECONDS:
            self._say(_tally(counts))

    def checked(self, counts: Counts, standing: Standing | None) -> None:
        self._say(_tally(counts) + (f"; {standing}" if standing else ""))


class _Terminal(Watcher):
    def __init__(self, live: Live) -> None:
        self._live, self._spinner = live, Spinner("dots")
        self._standing: Standing | None = None
        self._step = 0

    def _show(self, text: str, bar: ProgressBar | None = None) -> None:
        line = Table.grid(padding=(0, 1))
        line.add_row(self._spinner, *filter(None, [bar]), Text(text))
        self._live.update(
            Group(line, *([Text(f"  {self._standing}", "dim")] if self._standing else []))
        )

    def waiting(self, what: str) -> None:
        self._show(what)

    def running(self, counts: Counts) -> None:
        self._step = max(self._step, counts.pending)
        self._show(_tally(counts), ProgressBar(self._step, self._step - counts.pending, width=12))

    def checked(self, counts: Counts, standing: Standing | None) -> None:
        self._standing, self._step = standing, 0


@contextmanager
def display() -> Iterator[Watcher]:
    console = Console(stderr=True)
    if not console.is_terminal or console.is_dumb_terminal:
        yield _Log()
        return
    with Live(console=console, transient=True, refresh_per_second=6, redirect_stdout=False) as live:
        yield _Terminal(live)
