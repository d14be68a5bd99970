"""An element of an output, in words."""

from collections.abc import Sequence

import numpy as np

from prefect_uq.display.quantities import quantity
from prefect_uq.files.dates import DATE_UNITS, date_text
from prefect_uq.store.runs import Layout


def place_in_words(layout: Layout, cases: Sequence[str], element: int) -> str:
    """Name an element among those of all cases, as in "case hot, time 30 s", or "" for a number."""
    case, own = divmod(element, layout.size)
    parts = [f"case {cases[case]}"] if cases else []
    if not layout.coordinates:
        index = np.unravel_index(own, layout.shape)
        parts += [f"{dim} {k}" for dim, k in zip(layout.dims, index, strict=True)]
    elif layout.coordinate_units == DATE_UNITS:
        parts.append(date_text(layout.coordinates[own]))
    else:
        at = quantity(layout.coordinates[own], layout.coordinate_units, digits=6)
        parts.append(f"{layout.dims[0]} {at}")
    return ", ".join(parts)
