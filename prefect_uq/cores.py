"""Counting this machine's usable cores, and spreading the campaign's own arithmetic over them."""

import math
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

# More threads than this would mostly wait for Python's global interpreter lock.
_MAX_THREADS = 4
# The prefix of the pool threads' names, by which a nested call of `in_parallel` is recognised.
_THREAD_NAME = "prefect-uq-arithmetic"


def usable_cores() -> int:
    """Return how many cores this process may run on, or its container's CPU quota if smaller."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, cpu_quota() or cores or 1)


@cache
def cpu_quota(root: Path = Path("/")) -> int | None:
    """Return the smallest CPU quota of this process's Linux control groups and their parents.

    The quota is rounded up to whole cores, and is None if there is no limit. `root` is the folder
    that holds proc/ and sys/.
    """
    quotas = []
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        for group in (own := Path(path.lstrip("/")), *own.parents):
            folder = root / "sys/fs/cgroup" / controllers / group
            # Version 2 of cgroups keeps the quota and its period in one file, and version 1 in two.
            # A quota of "max" or -1 means that there is no limit.
            names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
            words = " ".join(_text(folder / name) for name in names).split()
            if len(words) == 2 and all(word.isdigit() for word in words):
                quotas.append(math.ceil(int(words[0]) / int(words[1])))
    return min(quotas, default=None)


def _text(path: Path) -> str:
    """Return the text of a file, or an empty string if it cannot be read."""
    try:
        return path.read_text()
    except OSError:
        return ""


def in_parallel(work: Callable[[T], R], items: Iterable[T], *, worthwhile: bool = True) -> list[R]:
    """Return ``[work(item) for item in items]``, computed in several threads where that helps.

    Threads are faster only while NumPy works on large arrays, so a caller with small ones passes
    ``worthwhile=False``. A call nested in another runs serially, because the cores are already in
    use. The result of `work` must not depend on which thread runs it.
    """
    items = list(items)
    threads = min(len(items), usable_cores(), _MAX_THREADS)
    if threads < 2 or not worthwhile or threading.current_thread().name.startswith(_THREAD_NAME):
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(threads, _THREAD_NAME)
    try:
        # Each thread gets a copy of the caller's context, which carries its `numpy.errstate`.
        futures = [pool.submit(copy_context().run, work, item) for item in items]
        return [future.result() for future in futures]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
