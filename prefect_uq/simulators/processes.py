"""Starting and ending child processes so that none is left running, and describing their exits."""

import os
import signal
import subprocess
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import psutil


class GuardedProcess:
    """A child process that is killed, with its process group, when the current process ends.

    This holds even after `kill -9`. A guard shell in the child's process group reads from a pipe
    that only the current process holds open, and kills the group when the pipe closes. Unlike a
    watcher thread in the child, this works while compiled code holds the interpreter lock.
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
        """Kill the process, its descendants and the guard shell, and wait for it to end."""
        for child in _descendants(self.process.pid) if self.process.poll() is None else []:
            with suppress(psutil.Error):
                child.kill()
        assert self._guard.stdin is not None
        # Kill the group directly. Closing the guard's pipe is not enough, because a fork of the
        # current process would still hold it open.
        if self._guard.poll() is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._guard.pid, signal.SIGKILL)
        self._guard.stdin.close()
        self.process.kill()
        self._guard.wait()
        self.process.wait()


def end_groups(leaders: Collection[int], grace: float = 2.0) -> None:
    """End process groups with SIGTERM, then with SIGKILL after at most `grace` seconds.

    `leaders` are the groups' ids. Descendants that have moved to another group are ended too.
    """
    # To the system, the ids 0 and 1 would mean this process's own group and every process.
    leaders = [leader for leader in leaders if leader > 1 and leader != os.getpgrp()]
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
    """Describe an exit status in words. Python reports signal n as -n, and a shell as 128 + n."""
    with suppress(ValueError):
        if status < 0:
            return f"was killed by {signal.Signals(-status).name}"
        if status > 128:
            return f"exited with status {status} ({signal.Signals(status - 128).name})"
    return f"exited with status {status}"


def was_stopped(status: int) -> bool:
    """Tell whether an exit status shows a signal that users and schedulers send to stop a job."""
    stops = (signal.SIGTERM, signal.SIGKILL, signal.SIGINT, signal.SIGHUP)
    return -status in stops or status - 128 in stops
