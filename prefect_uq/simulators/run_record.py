"""The file in a run's folder that records how the run started and ended.

The command runs under a small shell script that holds a lock on this file and appends the exit
status to it. So even if the campaign's process is killed, a later one can tell whether the run has
finished, is still running or was interrupted. A SLURM job's script writes the same file.

The first line is a JSON object. Each later line is a name and an integer, such as "exit 0", or
else the size and path of a file that was in the folder when the command ended: "211 ./stdout.log".
"""

import fcntl
import json
import os
import re
import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from prefect_uq.simulators.processes import was_stopped
from prefect_uq.store.lock import started_by

# The name of the record in a run's folder.
RECORD_FILE = ".run"
# The shell command that lists the sizes of the files in the current folder. Only GNU's find has
# -printf, which saves starting a second program.
LIST_SIZES = (
    "{ command -p find . -type f -printf '%s %p\\n' || "
    "command -p find . -type f -exec wc -c {} +; } 2> /dev/null"
)
# The shell script that runs a command and records its end. It receives the open record as its
# standard input, and moves it to descriptor 9. $1 is the file for the command's standard input, and
# the arguments from $3 are the command. $2 is a time limit, which the script enforces itself in
# case the campaign has died. A timeout is recorded only if `sleep` completes, because a scheduler
# that ends the job also kills `sleep`. Listing the files takes another program, so the script
# leaves that to `note_sizes` if it sees that the process which started it is still alive.
_SCRIPT = f"""exec 9<&0 <"$1"; echo "pid $$" >&9
if [ "$2" ]; then (sleep "$2" && echo "timeout 1" >&9 && kill -s KILL 0) & fi
shift 2; (exec "$@"); uq_status=$?
read -r _ _ _ uq_parent _ 2> /dev/null < /proc/$$/stat
[ "$uq_parent" = $PPID ] || {LIST_SIZES} >&9
echo "exit $uq_status" >&9; kill -s KILL 0"""
# The script's time limit is this many seconds longer than the study's, so that the campaign, which
# sends SIGTERM before SIGKILL, gets to end the run first.
_TIMEOUT_SLACK = 5
# A complete line of the record after the first: a name and an integer.
_ENTRY = re.compile(r"^([a-z]+) (\d+)\n", re.MULTILINE)
# A complete line of the record that gives a file's size and its path.
_SIZE = re.compile(r"^ *(\d+) \./(.+)\n", re.MULTILINE)


@dataclass(frozen=True)
class RunRecord:
    """The contents of a run's record. A field that was not recorded keeps its default."""

    # The hash of the simulator's version and the run's inputs; see `Simulator.identity`.
    identity: str = ""
    host: str = ""
    # When the record was created and when it was last written, in seconds since the epoch.
    started: float = 0.0
    ended: float = 0.0
    # The process id of the shell script, which is also the id of its process group.
    pid: int | None = None
    # The command's exit status, or None if it is still running or the script was killed.
    exit: int | None = None
    # This is 1 if the run exceeded the study's timeout.
    timeout: int = 0
    # In a run of several steps, the number (from 1) of the step that failed.
    step: int = 0
    # The name of the SLURM job. This field and those after it are set only for SLURM jobs.
    job: str = ""
    # The clusters that sbatch could choose from, and that of the submitting machine.
    clusters: str = ""
    origin: str = ""
    # The node's clock at the start and at the end of the batch script, in nanoseconds.
    began: int = 0
    finished: int = 0
    # This is 1 if the batch script received a signal, or the run was later found to be cut short.
    signalled: int = 0
    # These are 1 if SLURM signalled the job's steps, to pre-empt it or to warn of its time limit.
    preempted: int = 0
    warned: int = 0
    # This is 1 if the job could write no more to its folder when the command ended.
    full: int = 0
    # The number (from 1) of the line of `execution.setup` that failed.
    setup: int = 0
    # Why the run failed, where the SLURM runner has determined that. It is never in the file.
    reason: str = ""

    @property
    def duration(self) -> float:
        """The run's time in seconds. For a SLURM job this leaves out the wait in the queue."""
        seconds = (self.finished - self.began) / 1e9 if self.job else self.ended - self.started
        return max(seconds, 0.0)

    @property
    def ran_to_its_end(self) -> bool:
        """Whether the run exited by itself or timed out, rather than being stopped from outside."""
        cut_off = self.exit is None or was_stopped(self.exit) or self.signalled
        return bool(self.timeout or not (cut_off or self.preempted or self.warned or self.full))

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
    """Create the record in `folder`, and start the command there in a new process session.

    The arguments reach the command as they are, without shell expansion. `options` go to `Popen`.
    """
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
    """Return the folder's record, or an empty one if the file is missing or unreadable."""
    try:
        head, rest, ended = _contents(folder)
        entries: dict = {key: int(value) for key, value in _ENTRY.findall(rest)}
        return RunRecord(**json.loads(head), ended=ended, **entries)
    except (OSError, ValueError, TypeError):
        return RunRecord()


def note_sizes(folder: Path) -> None:
    """Add the sizes of the folder's files to the record of a command that has just ended."""
    # The results can be read without this note, and a full disk is looked for later.
    with suppress(OSError):
        lines = os.fsencode("".join(_size_lines(str(folder), ".")))
        descriptor = os.open(folder / RECORD_FILE, os.O_WRONLY | os.O_APPEND | os.O_NOFOLLOW)
        try:
            before = os.fstat(descriptor)
            os.write(descriptor, lines)
            # The record's modification time is the end of the run.
            os.utime(descriptor, ns=(before.st_atime_ns, before.st_mtime_ns))
        finally:
            os.close(descriptor)


def _size_lines(folder: str, prefix: str) -> Iterator[str]:
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                yield from _size_lines(entry.path, f"{prefix}/{entry.name}")
            elif entry.is_file(follow_symlinks=False):
                yield f"{entry.stat().st_size} {prefix}/{entry.name}\n"


def sizes_at_end(folder: Path) -> dict[str, int]:
    """Return the size of each file when the command ended. Older releases recorded none."""
    try:
        return {name: int(size) for size, name in _SIZE.findall(_contents(folder)[1])}
    except OSError:
        return {}


def _contents(folder: Path) -> tuple[str, str, float]:
    """Return the record's first line, the later lines that count, and when it was last written."""
    with (folder / RECORD_FILE).open("rb") as file:
        head, _, rest = os.fsdecode(file.read()).partition("\n")
        ended = os.fstat(file.fileno()).st_mtime
    # A requeued SLURM job runs its script again, so only the lines from the last start count.
    return head, rest[rest.rfind("\nbegan ") + 1 :], ended


def mark_cut_short(folder: Path) -> None:
    """Record that an ended run was cut short, so that its files are never read as results."""
    descriptor = os.open(folder / RECORD_FILE, os.O_WRONLY | os.O_APPEND | os.O_NOFOLLOW)
    with open(descriptor, "w") as file:
        file.write("\nsignalled 1\n")


def process_groups(folder: Path) -> set[int]:
    """Return the process group of the run that is going on in `folder` on this machine, if any.

    The recorded id is not enough to send signals to: it may have been used again, or belong to
    another container. So a process of that group must be seen to hold this very record open.
    """
    record, path = read(folder), str((folder / RECORD_FILE).resolve())
    if not (record.is_local and record.pid and is_running(folder)) or record.pid == os.getsid(0):
        return set()
    for process in psutil.process_iter():
        with suppress(OSError, psutil.Error):
            is_member = os.getsid(process.pid) == record.pid
            if is_member and any(file.path == path for file in process.open_files()):
                return {record.pid}
    return set()


def is_running(folder: Path) -> bool:
    """Tell whether a process still holds the record's lock and no exit status has been recorded."""
    try:
        with (folder / RECORD_FILE).open() as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return read(folder).exit is None
    except OSError:
        # The record is missing, or this file system has no locks. Look for the process instead.
        record = read(folder)
        with suppress(psutil.Error):
            if record.is_local and record.pid and record.exit is None:
                process = psutil.Process(record.pid)
                return started_by(process, record.started) and bool(process.cmdline())
    return False
