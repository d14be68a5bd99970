"""One writer at a time, with nothing to clean up after a dead one."""

import fcntl
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import psutil

from prefect_uq.errors import InputError

LOCK = "lock"
# On some cluster file systems flock is absent or sees one machine only. So the holder also
# writes its name in the file and keeps touching it.
_HEARTBEAT_SECONDS = 3.0
# A holder on another machine counts as dead once it has not touched the file for this long.
_STALE_SECONDS = 30.0
# The seconds to wait for a brief holder, such as a `tell` that is in the middle of a check.
_PATIENCE = 600.0
_RETRY_SECONDS = 0.05
# The system derives a process's start from the time of boot, which can be seconds off.
_CLOCK_SLACK = 5.0


@contextmanager
def locked(folder: Path, *, running: bool) -> Iterator[None]:
    """Hold the campaign's lock.

    Another process that wants it waits, unless the holder is `running` the campaign. That can take
    days, so the other process is then refused at once.
    """
    descriptor = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        _acquire(folder, descriptor)
        me = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "since": time.time(),
            "running": running,
        }
        os.ftruncate(descriptor, 0)
        os.pwrite(descriptor, json.dumps(me).encode(), 0)
        os.fsync(descriptor)
        released = threading.Event()
        heart = threading.Thread(target=_beat, args=(descriptor, released), daemon=True)
        heart.start()
        try:
            yield
        finally:
            released.set()
            heart.join()
            os.ftruncate(descriptor, 0)
    finally:
        os.close(descriptor)


def running_holder(folder: Path) -> str | None:
    """Describe the process that is running the campaign, without touching the lock."""
    holder = _holder(folder)
    return _describe(holder) if holder.get("running") and _alive(holder) else None


def _acquire(folder: Path, descriptor: int) -> None:
    deadline = time.monotonic() + _PATIENCE
    first_seen = _holder(folder)
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            holder = _holder(folder)
            # The lock is ours, so only a holder that flock cannot see from here can remain.
            busy = holder.get("host") != socket.gethostname() and _alive(holder)
        except BlockingIOError:
            holder, busy = _holder(folder), True
        except OSError:
            holder = _holder(folder)
            busy = _alive(holder)
        if not busy:
            return
        # A job restarted on another machine finds its own recent lock file. So a holder elsewhere
        # only counts as alive once its heartbeat is seen to change.
        here = holder.get("host") == socket.gethostname()
        certain = (here and _alive(holder)) or holder.get("beat") != first_seen.get("beat")
        if (holder.get("running") and certain) or time.monotonic() > deadline:
            raise InputError(
                f"{folder}: is in use by {_describe(holder)}. Wait for it to end, or stop it. "
                "`prefect-uq status` works meanwhile."
            )
        time.sleep(_RETRY_SECONDS)


def _holder(folder: Path) -> dict[str, Any]:
    try:
        with (folder / LOCK).open() as file:
            return json.load(file) | {"beat": os.fstat(file.fileno()).st_mtime}
    except (OSError, ValueError):
        return {}


def _alive(holder: dict[str, Any]) -> bool:
    if holder.get("host") != socket.gethostname():
        return time.time() - holder.get("beat", 0) < _STALE_SECONDS
    try:
        process = psutil.Process(holder["pid"])
        return process.status() != psutil.STATUS_ZOMBIE and started_by(process, holder["since"])
    except psutil.Error:
        return False


def started_by(process: psutil.Process, moment: float) -> bool:
    """Tell the process that was recorded at `moment` from a later one with the same number."""
    return process.create_time() < moment + _CLOCK_SLACK


def _describe(holder: dict[str, Any]) -> str:
    if not holder:
        return "another process"
    since = datetime.fromtimestamp(holder["since"])
    return f"process {holder['pid']} on {holder['host']}, since {since:%Y-%m-%d %H:%M:%S}"


def _beat(descriptor: int, released: threading.Event) -> None:
    while not released.wait(_HEARTBEAT_SECONDS):
        with suppress(OSError):
            os.utime(descriptor)
