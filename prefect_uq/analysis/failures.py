"""What the failed runs have in common."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from prefect_uq.analysis.failure_regions import FailureRegion, failure_regions
from prefect_uq.errors import count, listing
from prefect_uq.store.runs import DONE, FAILED
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs

# How many different failure messages are shown.
_MAX_REASONS = 3


def failed_runs(store: Store) -> dict[str, str]:
    """Return each failed run's message, by its `Store.label`."""
    messages: dict[str, str] = {}
    for table in (table for view in store.each_case() for table in view.tables):
        rows = table.rows(FAILED)
        labels = map(store.label, table.run_numbers(rows).ravel().tolist())
        messages |= dict(zip(labels, table.notes("message", rows), strict=True))
    return messages


def common_reasons(messages: dict[str, str]) -> str:
    """Show the commonest reasons for failure, each by its first run's message.

    Messages count as the same reason if their first lines differ only in numbers.
    """
    kinds = {s: re.sub(r"-?\d[\d.e+-]*", "", text.split("\n")[0]) for s, text in messages.items()}
    parts = []
    for kind, times in Counter(kinds.values()).most_common(_MAX_REASONS):
        sample = next(sample for sample in kinds if kinds[sample] == kind)
        more = f" (and {times - 1:,} like it)" if times > 1 else ""
        parts.append(f"Sample {sample}{more}: " + messages[sample].replace("\n", "\n    "))
    return "\n".join(parts)


def failure_warnings(store: Store, inputs: Inputs, counted_by: Sequence[str] = ()) -> list[str]:
    """`counted_by` names the limits that a failed run violates."""
    failed = store.samples(FAILED)
    if not failed:
        return []
    finished = len(failed) + store.count(DONE)
    use = "the results leave them out"
    if counted_by:
        use = f"count as violations of {listing(counted_by, 6)}, but in no other result"
    warnings = [
        f"{len(failed):,} of {count(finished, 'run')} failed, and {use}: "
        f"sample {listing(failed, 6)}."
    ]
    return warnings + [_describe(region, inputs) for region in failure_regions(store, inputs)]


def _describe(region: FailureRegion, inputs: Inputs) -> str:
    conditions = []
    for column in region.columns:
        name, values = inputs.names[column], np.unique(region.failures[:, column])
        item = inputs.sampled[name]
        if item.categories or (item.discrete and len(values) == 1):
            conditions.append(f"{name} is {' or '.join(map(str, item.as_given(values)))}")
        else:
            conditions.append(f"{name} lies between {values[0]:.4g} and {values[-1]:.4g}")
    return (
        f"Failures cluster where {', and '.join(conditions)}: {len(region.failures)} of "
        f"{count(region.runs, 'run')} there failed, which is a probability of about "
        f"{100 * region.probability:.2g}%. The results extrapolate into that region, and their "
        "intervals are widened for an error of one standard deviation in it."
    )
