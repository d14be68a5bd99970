"""One writer at a time, with nothing to clean up after a dead one."""

import fcntl
import json
import os
import socket
import stat
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import psutil

from prefect_uq.errors import CampaignError, InputError
from prefect_uq.store.remote import address, remotes

LOCK = "lock"
# The lock of a flow that makes the runs itself; see reservation.py.
FLOW_LOCK = "flow-lock"
# On some cluster file systems flock is absent or sees one machine only. So the holder also
# writes its name in the file and keeps touching it.
_HEARTBEAT_SECONDS = 3.0
# A holder on another machine counts as dead once it has not touched the file for this long.
_STALE_SECONDS = 30.0
# The longest time between finding a holder dead and writing one's own name in the file.
_TAKE_OVER_SECONDS = 1.0
# The seconds to wait for a brief holder, such as a `tell` that is in the middle of a check.
PATIENCE = 600.0
_RETRY_SECONDS = 0.05
# The system derives a process's start from the time of boot, which can be seconds off.
_CLOCK_SLACK = 5.0


class LockLost(CampaignError):
    """Another process has taken the campaign over, so this one must leave it alone."""


class _Hold:
    """This process's hold on one campaign's lock. It lasts while the file names this process."""

    def __init__(self, folder: Path, name: str, descriptor: int, running: bool) -> None:
        self._folder, self._name, self._descriptor = folder, name, descriptor
        self._touched = time.time()
        self.holder = this_process(running=running)
        self._contents = json.dumps(self.holder).encode()
        self._is_lost = False

    def sign(self) -> None:
        """Write this process's name in the file."""
        try:
            os.ftruncate(self._descriptor, 0)
            os.pwrite(self._descriptor, self._contents, 0)
            os.fsync(self._descriptor)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._folder / self._name)) from None

    def beat(self, released: threading.Event) -> None:
        while not released.wait(_HEARTBEAT_SECONDS):
            with suppress(OSError):
                if self.lasts():
                    self._touch()

    def lasts(self) -> bool:
        if time.time() - self._touched > _STALE_SECONDS / 2 and self._is_named():
            # This process was suspended, and another may be about to write its own name.
            os.utime(self._descriptor)
            time.sleep(_TAKE_OVER_SECONDS)
            self._touch()
        return self._is_named()

    def confirm(self) -> None:
        if not self.lasts():
            raise lost(address(self._folder), holder_of(self._folder, self._name))
        if remote := remotes.get(self._folder):
            remote.confirm()

    def _touch(self) -> None:
        os.utime(self._descriptor)
        self._touched = time.time()

    def _is_named(self) -> bool:
        # Only opening the file anew makes a network file system show another machine's change.
        try:
            self._is_lost |= (self._folder / self._name).read_bytes() != self._contents
        except FileNotFoundError:
            self._is_lost = True
        return not self._is_lost


# The locks that this process holds, by the absolute path of the campaign's folder.
_holds: dict[Path, _Hold] = {}
# The descriptors of the lock files that this process has open.
_descriptors: set[int] = set()


def _let_go_in_child() -> None:
    """Keep a forked child, such as a pool's process, from holding a lock after its parent."""
    for descriptor in _descriptors:
        with open(os.devnull) as nothing:
            os.dup2(nothing.fileno(), descriptor, inheritable=False)


os.register_at_fork(after_in_child=_let_go_in_child)


def this_process(*, running: bool) -> dict[str, Any]:
    """Return what a lock says of its holder, if this process takes it now."""
    host, pid = socket.gethostname(), os.getpid()
    return {"host": host, "pid": pid, "since": time.time(), "running": running}


@contextmanager
def locked(folder: Path, *, running: bool) -> Iterator[None]:
    """Hold the campaign's lock.

    Another process that wants it waits, unless the holder is `running` the campaign. That can take
    days, so the other process is then refused at once.
    """
    folder = folder.absolute()
    with holding(folder, LOCK, running=running) as hold:
        _holds[folder] = hold
        try:
            with remotes[folder].holding(hold.holder) if folder in remotes else nullcontext():
                yield
        finally:
            _holds.pop(folder, None)


@contextmanager
def holding(folder: Path, name: str, *, running: bool) -> Iterator[_Hold]:
    """Hold the lock of this name in a folder."""
    with ExitStack() as stack:
        descriptor = _open(folder / name)
        stack.callback(os.close, descriptor)
        _descriptors.add(descriptor)
        stack.callback(_descriptors.discard, descriptor)
        _acquire(folder, name, descriptor)
        hold = _Hold(folder, name, descriptor, running)
        hold.sign()
        released = threading.Event()
        heart = threading.Thread(target=hold.beat, args=(released,), daemon=True)
        heart.start()
        try:
            yield hold
        finally:
            released.set()
            heart.join()
            if hold.lasts():
                os.ftruncate(descriptor, 0)


def confirm_lock(path: Path) -> None:
    """Raise `LockLost` if `path` is in a campaign whose lock this process took and has lost.

    A holder that is suspended for long looks dead from another machine, which may then take over.
    So call this right before each change to a campaign's files or jobs.
    """
    path = path.absolute()
    for folder, hold in list(_holds.items()):
        if path == folder or path.is_relative_to(folder):
            hold.confirm()


def running_holder(folder: Path) -> str | None:
    """Describe the process that is running the campaign, without touching the lock."""
    if remote := remotes.get(folder):
        return remote.running_holder()
    holder = holder_of(folder)
    return describe(holder) if holder.get("running") and is_alive(holder) else None


def _open(path: Path) -> int:
    """Open the lock's file. Refuse a link, through which some other file would be overwritten."""
    with suppress(FileNotFoundError):
        found = path.lstat()
        # Backups make hard links too. Those are harmless, since the file is empty or a lock's.
        is_shared = (
            found.st_nlink > 1 and found.st_size > 0 and not holder_of(path.parent, path.name)
        )
        if is_shared or not stat.S_ISREG(found.st_mode):
            raise InputError(f"{path}: is not an ordinary file. Delete it, then run again.")
    return os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)


def _acquire(folder: Path, name: str, descriptor: int) -> None:
    deadline = time.monotonic() + PATIENCE
    first_seen = holder_of(folder, name)
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            holder = holder_of(folder, name)
            # The lock is ours, so only a holder that flock cannot see from here can remain.
            busy = holder.get("host") != socket.gethostname() and is_alive(holder)
        except BlockingIOError:
            holder, busy = holder_of(folder, name), True
        except OSError:
            holder = holder_of(folder, name)
            busy = is_alive(holder)
        if not busy:
            return
        # A job restarted on another machine finds its own recent lock file. So a holder elsewhere
        # only counts as alive once its heartbeat is seen to change.
        here = holder.get("host") == socket.gethostname()
        certain = (here and is_alive(holder)) or holder.get("beat") != first_seen.get("beat")
        if (holder.get("running") and certain) or time.monotonic() > deadline:
            raise in_use(address(folder), holder)
        time.sleep(_RETRY_SECONDS)


def holder_of(folder: Path, name: str = LOCK) -> dict[str, Any]:
    """Return what the lock's file says of its holder, or nothing if it is empty or damaged."""
    try:
        with open(os.open(folder / name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)) as file:
            holder = as_holder(json.load(file))
            return holder and holder | {"beat": os.fstat(file.fileno()).st_mtime}
    except (OSError, ValueError):
        return {}


def as_holder(found: Any) -> dict[str, Any]:
    """Return the process that a lock's contents name, or nothing if they name none."""
    try:
        return {
            "host": str(found["host"]),
            "pid": abs(int(found["pid"])),
            "since": datetime.fromtimestamp(found["since"]).timestamp(),
            "running": found.get("running"),
        }
    except (OSError, ValueError, TypeError, KeyError, OverflowError):
        return {}


def is_alive(holder: dict[str, Any]) -> bool:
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


def describe(holder: dict[str, Any]) -> str:
    if not holder:
        return "another process"
    since = datetime.fromtimestamp(holder["since"])
    return f"process {holder['pid']} on {holder['host']}, since {since:%Y-%m-%d %H:%M:%S}"


def in_use(campaign: str, holder: dict[str, Any]) -> InputError:
    return InputError(
        f"{campaign}: is in use by {describe(holder)}. Wait for it to end, or stop it. "
        "`prefect-uq status` works meanwhile."
    )


def lost(campaign: str, holder: dict[str, Any]) -> LockLost:
    cause = (
        f"was taken over by {describe(holder)}"
        if holder
        else "was used by another process, or its lock file was removed"
    )
    return LockLost(
        f"{campaign}: {cause}. This process has lost the campaign's lock, perhaps while it was "
        "suspended, so it stops and changes nothing more. `prefect-uq status` shows where the "
        "campaign stands."
    )
