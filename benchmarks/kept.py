"""Keeping finished work in `.cache/`, so that an interrupted benchmark goes on where it stopped."""

import json
import os
from hashlib import sha256
from pathlib import Path

HERE = Path(__file__).parent
CACHE = HERE / ".cache"
PROCESSES = int(os.environ.get("BENCHMARK_PROCESSES", os.cpu_count()))


def digest(*parts):
    return sha256(repr(parts).encode()).hexdigest()[:20]


def source_digest(root=HERE.parent):
    """Work that is kept under this is done again after any change of the package."""
    return digest(*(path.read_bytes() for path in sorted((root / "prefect_uq").rglob("*.py"))))


def kept(key, compute):
    path = CACHE / f"{digest(key)}.json"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps(compute()))
        draft.replace(path)
    return json.loads(path.read_text())
