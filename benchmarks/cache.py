"""Caching finished work in `.cache/`, so that an interrupted benchmark can resume."""

import inspect
import json
import os
import sqlite3
from functools import cache, wraps
from hashlib import sha256
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
CACHE = HERE / ".cache"
PROCESSES = int(os.environ.get("BENCHMARK_PROCESSES", os.cpu_count()))


def digest(*parts):
    return sha256(repr(parts).encode()).hexdigest()[:20]


def source_digest(checkout=HERE.parent):
    """Return a digest of the package's source. In a cache key, it makes any edit redo the work."""
    paths = sorted((checkout / "prefect_uq").rglob("*.py"))
    return digest(*(path.read_bytes() for path in paths))


def cached(key, compute):
    """Return the JSON result stored under `key`, calling `compute` first if there is none."""
    path = CACHE / f"{digest(key)}.json"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps(compute()))
        draft.replace(path)
    return json.loads(path.read_text())


def cached_runs(solve):
    """Keep every result of `solve`, which makes one run of a solver, under its numeric arguments.

    Trying another method then costs only its fits. Editing the function discards its results, but
    editing a deck that it reads does not: delete `.cache/runs.sqlite` after that.
    """
    source = inspect.getsource(solve)

    @wraps(solve)
    def lookup(*inputs):
        key, table = digest(source, *map(float, inputs)), _run_table(os.getpid())
        if found := table.execute("SELECT result FROM runs WHERE key = ?", [key]).fetchone():
            return json.loads(found[0])
        text = json.dumps(np.asarray(solve(*inputs), float).tolist())
        table.execute("INSERT OR IGNORE INTO runs VALUES (?, ?)", [key, text])
        return json.loads(text)

    return lookup


@cache
def _run_table(process):
    """Open the database of runs. A connection must not be shared with a forked `process`."""
    CACHE.mkdir(exist_ok=True)
    table = sqlite3.connect(CACHE / "runs.sqlite", timeout=60, isolation_level=None)
    table.execute("PRAGMA journal_mode = WAL")
    table.execute("PRAGMA synchronous = NORMAL")
    table.execute("CREATE TABLE IF NOT EXISTS runs (key TEXT PRIMARY KEY, result) WITHOUT ROWID")
    return table
