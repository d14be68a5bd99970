"""A run folder's record of the command started in it, which outlives the campaign's process.

The command runs under a small shell script that holds a lock on the file `.run` and appends its
exit status there. Whoever finds the folder later can tell a run that finished from one still
going and from one that was cut off. A SLURM job's script keeps the same record.
"""

import fcntl
import json
import os
import re
import socket
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from prefect_uq.simulators.processes import was_stopped
from prefect_uq.store.lock import started_by

RECORD_FILE = ".run"
# $1 is the file for standard input, $2 a time limit that holds even if nobody is watching.
# A scheduler that ends the job also ends the sleep, which is no timeout.
_SCRIPT = """exec 9<&0 <"$1"; echo "pid $$" >&9
if [ "$2" ]; then (sleep "$2" && echo "timeout 1" >&9 && kill -s KILL 0) & fi
shift 2; (exec "$@"); echo "exit $?" >&9; kill -s KILL 0"""
# The script's limit comes this much later than the campaign's, which can end a run more gently.
_TIMEOUT_SLACK = 5
_ENTRY = re.compile(r"^([a-z]+) (\d+)\n", re.MULTILINE)


@dataclass(frozen=True)
class RunRecord:
    identity: str = ""
    host: str = ""
    started: float = 0.0
    ended: float = 0.0
    pid: int | None = None
    exit: int | None = None
    timeout: int = 0
    # The number, from 1, of the step that has failed, in a run of several steps.
    step: int = 0
    # The rest is for a SLURM job: its name, the node's clock in nanoseconds at the script's start
    # and end, whether SLURM has signalled it, and a failed set-up line's number.
    job: str = ""
    began: int = 0
    finished: int = 0
    signalled: int = 0
    setup: int = 0
    # Why the run has failed, if the record alone does not tell.
    reason: str = ""

    @property
    def duration(self) -> float:
        seconds = (self.finished - self.began) / 1e9 if self.job else self.ended - self.started
        return max(seconds, 0.0)

    @property
    def ran_to_its_end(self) -> bool:
        cut_off = self.exit is None or was_stopped(self.exit) or self.signalled
        return bool(self.timeout or not cut_off)

    @property
    def is_local(self) -> bool:
        return self.host == socket.gethostname()


def start(
    folder: Path,
    arguments: Sequence[str],
    identity: str,
    timeout: float | None,
    stdin: str | None,
    **options: Any,
) -> subprocess.Popen:
    """Start a command in its own session. The script never interprets the arguments."""
    descriptor = os.open(
        folder / RECORD_FILE, os.O_RDWR | os.O_CREAT | os.O_EXCL | os.O_APPEND, 0o666
    )
    try:
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        head = {"identity": identity, "host": socket.gethostname(), "started": time.time()}
        os.write(descriptor, json.dumps(head).encode() + b"\n")
        limit = str(int(timeout) + _TIMEOUT_SLACK) if timeout else ""
        script = ["/bin/sh", "-c", _SCRIPT, "sh", stdin or os.devnull, limit, *arguments]
        return subprocess.Popen(
            script, stdin=descriptor, cwd=folder, start_new_session=True, **options
        )
    finally:
        os.close(descriptor)


def read(folder: Path) -> RunRecord:
    try:
        with (folder / RECORD_FILE).open() as file:
            head, _, rest = file.read().partition("\n")
            ended = os.fstat(file.fileno()).st_mtime
        # A requeued job begins again, and only its last beginning counts.
        lines = _ENTRY.findall(rest[max(rest.rfind("began "), 0) :])
        entries: dict = {key: int(value) for key, value in lines}
        return RunRecord(**json.loads(head), ended=ended, **entries)
    except (OSError, ValueError, TypeError):
        return RunRecord()


def is_running(folder: Path) -> bool:
    try:
        with (folder / RECORD_FILE).open() as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return read(folder).exit is None
    except OSError:
        # No such file, or no flock on this file system.
        record = read(folder)
        with suppress(psutil.Error):
            if record.is_local and record.pid and record.exit is None:
                process = psutil.Process(record.pid)
                return started_by(process, record.started) and bool(process.cmdline())
    return False
