"""Child processes that never outlive their use."""

import os
import signal
import subprocess
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import psutil


class GuardedProcess:
    """A process that dies, with its children, when this one does: even by ``kill -9``.

    A shell in its process group waits on a pipe that only this process holds open. Unlike a
    watcher thread inside the child, that works while compiled code is hogging the interpreter.
    """

    def __init__(self, arguments: Sequence[str], **options: Any) -> None:
        self._guard = subprocess.Popen(
            ["/bin/sh", "-c", "trap '' TERM INT HUP; read _; kill -s KILL 0"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
        try:
            self.process = subprocess.Popen(
                arguments, stdin=subprocess.DEVNULL, process_group=self._guard.pid, **options
            )
        except BaseException:
            self._guard.communicate()
            raise

    def kill(self) -> None:
        for child in _descendants(self.process.pid) if self.process.poll() is None else []:
            with suppress(psutil.Error):
                child.kill()
        assert self._guard.stdin is not None
        # Not left to the guard: a fork of this process would keep its pipe open.
        if self._guard.poll() is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._guard.pid, signal.SIGKILL)
        self._guard.stdin.close()
        self.process.kill()
        self._guard.wait()
        self.process.wait()


def end_groups(leaders: Collection[int], grace: float = 2.0) -> None:
    """Ask process groups to end, then make them. Children that left the group are included."""
    members = [child for leader in leaders for child in _descendants(leader)]
    for number in (signal.SIGTERM, signal.SIGKILL):
        for leader in leaders:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(leader, number)
        for member in members:
            with suppress(psutil.Error):
                member.send_signal(number)
        deadline = time.monotonic() + grace
        while any(map(_is_running, members)) and time.monotonic() < deadline:
            time.sleep(0.01)


def _descendants(pid: int) -> list[psutil.Process]:
    try:
        return psutil.Process(pid).children(recursive=True)
    except psutil.Error:
        return []


def _is_running(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def describe_exit(status: int) -> str:
    """Put a process's exit status in words. A shell reports signal n as 128 + n."""
    with suppress(ValueError):
        if status < 0:
            return f"was killed by {signal.Signals(-status).name}"
        if status > 128:
            return f"exited with status {status} ({signal.Signals(status - 128).name})"
    return f"exited with status {status}"


def was_stopped(status: int) -> bool:
    """Tell whether an exit status comes from a signal that schedulers and users stop jobs with."""
    stops = (signal.SIGTERM, signal.SIGKILL, signal.SIGINT, signal.SIGHUP)
    return -status in stops or status - 128 in stops


# The former name, kept until its importers have moved.
Tethered = GuardedProcess
