"""Using this machine's cores for the campaign's own arithmetic."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

# More threads than this mostly wait for the interpreter's lock.
_MOST_THREADS = 4
_THREAD_NAME = "prefect-uq-arithmetic"


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
