"""What the failed runs have in common."""

import re
from collections import Counter

import numpy as np
from scipy import stats

from prefect_uq.arrays import Bools, Floats
from prefect_uq.errors import count, listing
from prefect_uq.store.runs import DONE, FAILED
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs

_FALSE_ALARMS = 0.02


def failed_runs(store: Store) -> dict[int, str]:
    """Return each failed run's message, by sample."""
    messages: dict[int, str] = {}
    for table in store.tables:
        rows = table.rows(FAILED)
        messages |= dict(
            zip((table.first + rows).tolist(), table.notes("message", rows), strict=True)
        )
    return messages


def common_reasons(messages: dict[int, str]) -> str:
    """Show the commonest reasons for failure, each by its first run's message."""
    kinds = {s: re.sub(r"-?\d[\d.e+-]*", "", text.split("\n")[0]) for s, text in messages.items()}
    parts = []
    for kind, times in Counter(kinds.values()).most_common(3):
        sample = next(sample for sample in kinds if kinds[sample] == kind)
        more = f" (and {times - 1:,} like it)" if times > 1 else ""
        parts.append(f"Sample {sample}{more}: " + messages[sample].replace("\n", "\n    "))
    return "\n".join(parts)


def failure_warnings(store: Store, inputs: Inputs) -> list[str]:
    failed = store.samples(FAILED)
    if not failed:
        return []
    finished = len(failed) + store.count(DONE)
    warnings = [
        f"{len(failed):,} of {count(finished, 'run')} failed, and the results leave them out: "
        f"sample {listing(failed, 6)}."
    ]
    table = store.latin
    rows = np.flatnonzero(table.status >= DONE)
    bad = table.status[rows] == FAILED
    if not 0 < bad.sum() < len(rows):
        return warnings
    unit, x = table.design("unit")[rows], table.x[rows]
    for i, (name, item) in enumerate(inputs.sampled.items()):
        if _chance(unit[:, i], bad) * inputs.d < _FALSE_ALARMS:
            ends = np.quantile(x[bad, i], [0.05, 0.95], method="nearest")
            inside = (x[:, i] >= ends[0]) & (x[:, i] <= ends[1])
            where = f"lies between {ends[0]:.4g} and {ends[1]:.4g}"
            if item.discrete and (item.categories or ends[0] == ends[1]):
                where = "is " + " or ".join(map(str, item.as_given(np.unique(x[inside & bad, i]))))
            warnings.append(
                f"Failures cluster where {name} {where}: {bad[inside].sum()} of "
                f"{count(inside.sum(), 'run')} there failed. The indices extrapolate into that "
                "range, and their intervals do not cover what the simulator does in it."
            )
    return warnings


def _chance(unit: Floats, bad: Bools) -> float:
    """How likely failures at random would be this far to one end, in one band, or at both ends."""
    n, k = len(unit), int(bad.sum())
    places = np.flatnonzero(bad[np.argsort(unit)])
    span = places[-1] - places[0] + 1
    band = (n - span + 1) * k / span * stats.hypergeom.pmf(k, n, k, span)
    tests = (stats.mannwhitneyu(v[bad], v[~bad]).pvalue for v in (unit, np.abs(unit - 0.5)))
    return float(min(band, *tests))
