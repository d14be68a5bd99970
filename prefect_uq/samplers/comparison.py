"""Drawing a design by its method's name, and comparing the methods at one size."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from prefect_uq.samplers import checks, metrics
from prefect_uq.samplers.methods import METHODS, Extension
from prefect_uq.samplers.metrics.limits import work_limit
from prefect_uq.samplers.plans import Plan, make_plan

# The work allowed for one metric of one design, in steps of about a nanosecond.
_METRIC_WORK = 2e8
# Above this many rows, optimised designs and slow methods are compared only if asked for by name.
_MAX_ROWS_FOR_SLOW_METHODS = 1024
# The methods whose cost grows fastest with the number of rows.
_SLOW_METHODS = ("improved_lhs", "voronoi_lhs", "subset")

# The columns of the comparison, and the function that computes each.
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
    """Return the first `n` rows, of shape (n, d), that a campaign with these settings would run.

    The settings are those of `make_plan`. Raises ValueError, naming the nearest valid sizes, if the
    design cannot have `n` rows.

    Examples
    --------
    >>> draw("orthogonal_array", 4, 25, seed=0, group_size=8, options={"latinized": True}).shape
    (25, 4)
    """
    plan = plan_of_size(
        method, d, n, seed=seed, group_size=group_size, options=options, correlation=correlation
    )
    return plan.extend(np.empty((0, d)), n)[:n]


def plan_of_size(method: str, d: int, n: int, *, group_size: int, **settings: Any) -> Plan:
    """Return the plan that `draw` follows, given the same arguments."""
    n = checks.whole("The number of rows", n)
    if method in METHODS and METHODS[method].extension is Extension.POWERS:
        if n < 2 or n & (n - 1):
            sizes = [2**k for k in range(1, n.bit_length() + 1)]
            raise checks.wrong_size(f"{method} is balanced only at powers of two", n, sizes)
        # The rows of this design do not depend on the group size, and 1 divides every size.
        group_size = 1
    return make_plan(method, d, group_size=group_size, size=n, **settings)


def compare(
    d: int, n: int, *, seed: int, methods: Iterable[str] | None = None
) -> list[dict[str, Any]]:
    """Draw a design of `n` rows with each method's default options, and compute its metrics.

    Returns a dict for each method, with the key "method", a float or None for every metric, and a
    "note" that explains any missing value. By default all methods are compared. A name such as
    "grouped_lhs:maximin" also selects an optimisation. The grouped design uses the smallest groups,
    of eight rows or more, for which `n` rows form a complete Latin hypercube.

    Examples
    --------
    >>> [row["t_value"] for row in compare(2, 16, seed=0, methods=["sobol", "full_factorial"])]
    [0.0, 2.0]
    """
    d = checks.whole("The number of inputs", d, most=checks.MAX_INPUTS)
    n, seed = checks.whole("The number of rows", n, least=2), checks.whole("seed", seed, least=0)
    checks.fits_in_memory(n, d)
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
        if (
            methods is None
            and n > _MAX_ROWS_FOR_SLOW_METHODS
            and (optimization or method in _SLOW_METHODS)
        ):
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
    """Return the metrics of `x` that can be computed, and a "note" on any that cannot."""
    scores: dict[str, Any] = {}
    costly, notes = [], []
    for name, metric in _METRICS.items():
        if name == "t_value" and len(x) & (len(x) - 1):
            notes.append("t_value needs a power of two rows.")
            continue
        try:
            with work_limit(_METRIC_WORK):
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
