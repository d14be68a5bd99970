"""Caching finished work in `.cache/`, so that an interrupted benchmark can resume."""

import json
import os
from hashlib import sha256
from pathlib import Path

HERE = Path(__file__).parent
CACHE = HERE / ".cache"
PROCESSES = int(os.environ.get("BENCHMARK_PROCESSES", os.cpu_count()))


def digest(*parts):
    return sha256(repr(parts).encode()).hexdigest()[:20]


def source_digest():
    """Return a digest of the package's source. In a cache key, it makes any edit redo the work."""
    paths = sorted((HERE.parent / "prefect_uq").rglob("*.py"))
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
