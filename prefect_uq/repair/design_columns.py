"""Working a table's design out again, from the seed and from its other arrays.

An estimate is right apart from rounding, or else harmless, so it may stand in for a chunk without
matching its checksum. A guess only counts if it matches. Both raise `DamagedStore` if they need an
array that is damaged too.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import count, islice
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from prefect_uq.analysis.clusters import folds_of_import
from prefect_uq.analysis.saltelli_runs import swap_label
from prefect_uq.analysis.training import NOISE_TEST, REPEAT, SCREENING_TEST, scattered_runs
from prefect_uq.arrays import Bools, Floats
from prefect_uq.repair.tables import Revision, Table
from prefect_uq.samplers.engine import column_ranks
from prefect_uq.sensitivity.direct import paired_groups
from prefect_uq.store.store import Store
from prefect_uq.study.plan import direct_swaps
from prefect_uq.study.seeds import run_seeds
from prefect_uq.surrogates.space import inside_cube

# Two versions of SciPy may give quantiles that differ by this share of an input's largest value.
_ROUNDING = 1e-7
# Two points of the unit cube that are closer than this are the same.
_SAME_POINT = 1e-12


def estimate(table: Table, name: str, rows: slice) -> Any:
    """Return the values of a variable of the design, or None if nothing tells them."""
    revision, samples = table.revision, table.samples(rows)
    inputs = revision.inputs
    match table.source, name:
        case _, "input":
            return np.array(inputs.names, object)
        case _, "x" if table.is_paid:
            return inputs.x(table.read("design/unit", rows))
        case "design", "unit":
            return _latin_unit(table, rows)
        case "design", "rank":
            return revision.plan.ranks(table.read("design/unit"))[rows]
        case "design", "group":
            return revision.plan.groups(table.size)[rows]
        case "saltelli", "unit":
            a, b, labels = (table.read(f"design/{key}", rows) for key in ("a", "b", "from_b"))
            from_b = [np.isin(range(inputs.d), list(map(int, text.split()))) for text in labels]
            unit = table.latin.read("design/unit")
            return np.where(from_b, unit[b], unit[a])
        case "saltelli", "a" | "b" | "from_b":
            return _recognised_mixtures(table, name, rows)
        case "extra", "unit" | "parent" | "purpose" | "place":
            return _of_copies(table, name, rows)
        case _, "unit":
            return inside_cube(inputs.unit(table.read("design/x", rows)))
        case "imported", "group":
            return folds_of_import(table.read("design/x"), revision.study.design.group_size)[rows]
        case "aimed", "purpose":
            return np.full(len(samples), "", object)
    if name.startswith("seed_"):
        seeds = run_seeds(revision.meta.seed, samples, len(inputs.seeds))
        return seeds[:, int(name[5:]) - 1] if table.is_paid else np.full(len(samples), -1)
    return None


def guesses(table: Table, name: str, rows: slice) -> Iterator[Any]:
    """Yield other values that a variable of the design may have had."""
    size = len(table.samples(rows))
    match table.source, name:
        case "design", "unit":
            yield from (unit[rows] for unit in designs_from_seed(table.revision))
        case "saltelli", "a" | "b" | "from_b":
            blocks = islice(_mixtures(table.revision), table.size // table.revision.meta.step)
            yield np.concatenate([block[name] for block in blocks])[rows]
        case "extra", "purpose":
            yield np.full(size, REPEAT, object)
        case "imported", "x":
            yield table.revision.inputs.x(table.read("design/unit", rows))
        case "carried", "evidence":
            yield np.ones(size)
        case "carried", _:
            yield from _as_in_earlier_designs(table, name, rows)


def agreeing(x: Floats, other: Floats) -> Bools:
    """Tell where two tables of input values differ by rounding at most."""
    with np.errstate(all="ignore"):
        scale = np.fmin(np.abs(x), np.abs(other)).max(axis=0, initial=0)
        return np.array(np.abs(x - other) <= _ROUNDING * scale)


def designs_from_seed(revision: Revision) -> Iterator[Floats]:
    """Yield the design as the seed gives it: alone, and keeping away from the runs beside it."""
    yield _design_from_seed(revision, avoiding=False)
    if revision.tables["imported"].exists or revision.tables["carried"].exists:
        yield _design_from_seed(revision, avoiding=True)


@lru_cache(maxsize=2)
def _design_from_seed(revision: Revision, avoiding: bool) -> Floats:
    size, avoid = revision.tables["design"].size, None
    if avoiding:
        store = Store(revision.files, None if revision.is_current else revision.meta.revision)
        avoid = inside_cube(scattered_runs(store, revision.inputs))
    return revision.plan.extend(np.empty((0, revision.inputs.d)), size, avoid)[:size]


def _latin_unit(table: Table, rows: slice) -> Floats | None:
    """Return the seed's points if the stored values or ranks bear them out, or else invert `x`."""
    revision, inputs = table.revision, table.revision.inputs
    x, rank = table.if_sound("design/x", rows), table.if_sound("design/rank", rows)
    for unit in designs_from_seed(revision):
        if x is not None and agreeing(inputs.x(unit[rows]), x).all():
            return unit[rows]
        if x is None and np.array_equal(revision.plan.ranks(unit)[rows], rank):
            return unit[rows]
    if x is None:
        return None
    # A discrete value does not tell its point, so that is put in the middle of its Latin stratum.
    rank = column_ranks(table.read("design/x"))[rows] if rank is None else rank
    discrete = [item.discrete for item in inputs.sampled.values()]
    return np.where(discrete, (rank + 0.5) / table.size, inside_cube(inputs.unit(x)))


def _mixtures(revision: Revision) -> Iterator[dict[str, Any]]:
    """Yield the variables of each mixed matrix of Saltelli's design, in their usual order."""
    step, swaps = revision.meta.step, direct_swaps(revision.inputs)
    mixed = [swap for swap in dict.fromkeys(swaps) if swap not in swaps[:2]]
    for pair in count() if mixed else ():
        a, b = (group * step + np.arange(step) for group in paired_groups(pair))
        for swap in mixed:
            yield {"a": a, "b": b, "from_b": np.full(step, swap_label(swap), object), "swap": swap}


def _recognised_mixtures(table: Table, name: str, rows: slice) -> Any:
    """Tell from its points which mixed matrix each block of rows is."""
    x, known = table.latin.read("design/x"), {}
    for block in _mixtures(table.revision):
        if max(block["a"][-1], block["b"][-1]) >= len(x):
            break
        mixed = np.where(np.isin(range(x.shape[1]), block["swap"]), x[block["b"]], x[block["a"]])
        known[mixed.tobytes()] = block[name]
    blocks = table.read("design/x").reshape(-1, table.revision.meta.step, x.shape[1])
    if any(block.tobytes() not in known for block in blocks):
        return None
    return np.concatenate([known[block.tobytes()] for block in blocks])[rows]


def _of_copies(table: Table, name: str, rows: slice) -> Any:
    """A copy has its parent's point, with any changed inputs moved by half of their range."""
    latin = table.latin
    if name == "place":
        return np.zeros(len(table.samples(rows)), np.int64)
    if name == "parent":
        halves = KDTree(latin.read("design/unit") % 0.5, boxsize=0.5)
        distance, row = halves.query(table.read("design/unit", rows) % 0.5, k=2)
        is_clear = (distance[:, 0] < _SAME_POINT) & (distance[:, 1] > _SAME_POINT)
        return latin.first + row[:, 0] if is_clear.all() else None
    parents = table.read("design/parent", rows) - latin.first
    unit = latin.read("design/unit")[parents]
    if name == "purpose":
        same = REPEAT if table.revision.inputs.seeds else NOISE_TEST
        is_moved = (table.read("design/unit", rows) != unit).any(axis=1)
        return np.where(is_moved, SCREENING_TEST, same).astype(object)
    if SCREENING_TEST not in table.read("design/purpose", rows).tolist():
        return unit
    is_moved = table.read("design/x", rows) != latin.read("design/x")[parents]
    return np.where(is_moved, inside_cube((unit + 0.5) % 1), unit)


def _as_in_earlier_designs(table: Table, name: str, rows: slice) -> Iterator[Any]:
    """Look carried runs up where they were made: by their origin, or if that is lost, by `x`."""
    inputs, runs = table.revision.inputs, {}
    for revision in table.revision.campaign:
        for source in revision.tables.values() if revision is not table.revision else ():
            if source.exists and source.source != "carried":
                names, x = revision.inputs.names, source.read("design/x").tolist()
                groups = (
                    source.read("design/group") if source.has("design/group") else [-1] * len(x)
                )
                for sample, point, group in zip(source.samples().tolist(), x, groups, strict=True):
                    runs[sample] = dict(zip(names, point, strict=True)), group
    if name == "origin":
        by_point = {tuple(map(point.get, inputs.names)): k for k, (point, _) in runs.items()}
        yield np.array([by_point.get(tuple(x), -1) for x in table.read("design/x", rows).tolist()])
        return
    found = [runs.get(origin, ({}, -1)) for origin in table.origins(rows).tolist()]
    if name == "group":
        yield np.array([group for _, group in found])
    elif name == "x":
        yield np.array([[point.get(key, np.nan) for key in inputs.names] for point, _ in found])
    elif name.startswith("held_"):
        key = list(inputs.held)[int(name[5:]) - 1]
        yield np.array([point.get(key, np.nan) for point, _ in found])
