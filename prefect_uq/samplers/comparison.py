"""Draw a design by its study name, and compare the methods at one size."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from prefect_uq.samplers import checks, metrics
from prefect_uq.samplers.methods import METHODS, Growth
from prefect_uq.samplers.metrics.limits import budget
from prefect_uq.samplers.plans import make_plan

_METRIC_WORK = 2e8  # for each cell of the table
_SLOW_ROWS = 1024
_SLOW = ("improved_lhs", "voronoi_lhs", "subset")

_METRICS: Mapping[str, Callable[[np.ndarray], float]] = {
    "phi_10": metrics.phi_p,
    "min_distance": metrics.min_distance,
    "fill_distance": metrics.fill_distance,
    "centered": metrics.discrepancy,
    "wrap_around": lambda x: metrics.discrepancy(x, "wrap_around"),
    "star": lambda x: metrics.discrepancy(x, "star"),
    "binning_g": lambda x: metrics.binning_nonoptimality(x).g,
    "binning_s": lambda x: metrics.binning_nonoptimality(x).s,
    "coverage": metrics.coverage,
    "condition": metrics.correlation_condition,
    "t_value": metrics.net_t_value,
}


def draw(
    method: str,
    d: int,
    n: int,
    *,
    seed: int,
    group_size: int,
    options: Mapping[str, Any],
    correlation: np.ndarray | None = None,
) -> np.ndarray:
    """The first `n` rows, shape (n, d), that a campaign with these settings would run.

    Raises ValueError, naming the nearest sizes, if the design cannot have `n` rows.

    Examples
    --------
    >>> draw("orthogonal_array", 4, 25, seed=0, group_size=8, options={"latinized": True}).shape
    (25, 4)
    """
    n = checks.whole("The number of rows", n)
    if method in METHODS and METHODS[method].growth is Growth.POWERS:
        if n < 2 or n & (n - 1):
            sizes = [2**k for k in range(1, n.bit_length() + 1)]
            raise checks.wrong_size(f"{method} is balanced only at powers of two", n, sizes)
        group_size = 1  # its rows do not depend on the groups
    plan = make_plan(
        method,
        d,
        seed=seed,
        group_size=group_size,
        size=n,
        options=options,
        correlation=correlation,
    )
    return plan.extend(np.empty((0, d)), n)[:n]


def compare(
    d: int, n: int, *, seed: int, methods: Iterable[str] | None = None
) -> list[dict[str, Any]]:
    """Score one design of `n` rows from each method, with its default options.

    Each dict has "method", then every metric as a float or None, then a "note" if a value is
    missing. A name such as "grouped_lhs:maximin" selects an optimisation; the grouped design uses
    the smallest groups of eight or more that make `n` a full Latin size.

    Examples
    --------
    >>> [row["t_value"] for row in compare(2, 16, seed=0, methods=["sobol", "full_factorial"])]
    [0.0, 2.0]
    """
    d = checks.whole("The number of inputs", d, most=checks.MAX_INPUTS)
    n, seed = checks.whole("The number of rows", n, least=2), checks.whole("seed", seed, least=0)
    checks.fits(n, d)
    known = ["grouped_lhs:maximin", "grouped_lhs:discrepancy", *METHODS]
    if methods is None:
        names = [name for name in known if name != "van_der_corput" or d == 1]
    else:
        names = [checks.choice("method", m, [*known, "grouped_lhs:random_search"]) for m in methods]
    group_size = n
    while group_size % 2 == 0 and group_size >= 16:
        group_size //= 2

    table = []
    for name in names:
        row: dict[str, Any] = {"method": name, **dict.fromkeys(_METRICS)}
        table.append(row)
        method, _, optimization = name.partition(":")
        if methods is None and n > _SLOW_ROWS and (optimization or method in _SLOW):
            row["note"] = "Slow at this size, so compared only when named."
            continue
        options = {"optimization": optimization} if optimization else {}
        try:
            x = draw(method, d, n, seed=seed, group_size=group_size, options=options)
        except ValueError as error:
            row["note"] = str(error)
        else:
            row.update(_score(x))
    return table


def _score(x: np.ndarray) -> dict[str, Any]:
    scores: dict[str, Any] = {}
    costly, notes = [], []
    for name, metric in _METRICS.items():
        if name == "t_value" and len(x) & (len(x) - 1):
            notes.append("t_value needs a power of two rows.")
            continue
        try:
            with budget(_METRIC_WORK):
                value = float(metric(x))
        except ValueError:
            costly.append(name)
            continue
        if np.isfinite(value):
            scores[name] = value
        else:
            notes.append(f"{name} is infinite.")
    if costly:
        notes.append(f"Too costly at this size: {', '.join(costly)}.")
    return {**scores, "note": " ".join(notes)} if notes else scores
