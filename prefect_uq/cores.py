"""Using this machine's cores for the campaign's own arithmetic."""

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

# More threads than this mostly wait for the interpreter's lock.
_MOST_THREADS = 4
_THREAD_NAME = "prefect-uq-arithmetic"


def usable_cores() -> int:
    """Return the cores that this process may run on, or a container's CPU quota if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, cpu_quota() or cores or 1)


@cache
def cpu_quota(root: Path = Path("/")) -> int | None:
    """Return the tightest quota, in whole cores, of our control groups and their parents."""
    quotas = []
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        for group in (own := Path(path.lstrip("/")), *own.parents):
            folder = root / "sys/fs/cgroup" / controllers / group
            # Version 2 has both numbers in one file, and version 1 in two. "max" or -1 is no limit.
            names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
            words = " ".join(_text(folder / name) for name in names).split()
            if len(words) == 2 and all(word.isdigit() for word in words):
                quotas.append(math.ceil(int(words[0]) / int(words[1])))
    return min(quotas, default=None)


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def in_parallel(work: Callable[[T], R], items: Iterable[T], *, worthwhile: bool = True) -> list[R]:
    """Return `work` of each item, in order. No result may depend on which thread made it.

    Threads gain only while NumPy works on large arrays, so the caller says if it is `worthwhile`.
    A call from inside another runs in turn, since the cores are then in use.
    """
    items = list(items)
    threads = min(len(items), usable_cores(), _MOST_THREADS)
    if threads < 2 or not worthwhile or threading.current_thread().name.startswith(_THREAD_NAME):
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(threads, _THREAD_NAME)
    try:
        # The context holds NumPy's error state.
        futures = [pool.submit(copy_context().run, work, item) for item in items]
        return [future.result() for future in futures]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
