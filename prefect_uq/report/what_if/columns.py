"""Packing numbers into the page, at two bytes each.

A column has a rising table of 256 values, its knots. A code's high byte names a knot, and its low
byte says how far towards the next one the value lies. The knots are closest in the tails, so a rare
value is as well resolved as a common one.
"""

from base64 import b64encode
from typing import Any

import numpy as np
from scipy.special import ndtr

from prefect_uq.arrays import Floats
from prefect_uq.surrogates.scores import MAX_SCORE

_KNOTS = 256
# The cumulative probability at each knot of an input's distribution.
KNOT_LEVELS = ndtr(np.linspace(-MAX_SCORE, MAX_SCORE, _KNOTS))
# A sample has no quantiles as far out as those, so its knots lie at these levels.
_SAMPLE_LEVELS = np.r_[0, ndtr(np.linspace(-3.5, 3.5, _KNOTS - 2)), 1]
# The code of a value that is not a number.
_MISSING = 2**16 - 1


def packed(values: Any, dtype: str) -> str:
    """Return the bytes of a little-endian array, as base64."""
    return b64encode(np.asarray(values).astype(f"<{dtype}").tobytes()).decode()


def knots_of(values: Floats) -> Floats:
    """Return knots that suit a sample. Any value that is common in it is then stored exactly."""
    known = values[np.isfinite(values)]
    if len(distinct := np.unique(known)) <= _KNOTS:
        return distinct
    return np.unique(np.quantile(known, _SAMPLE_LEVELS, method="nearest"))


def column(values: Floats, knots: Floats | None = None) -> dict[str, str]:
    """Pack some values. Those beyond the first or last knot are moved onto it."""
    knots = knots_of(values) if knots is None else knots
    codes = np.rint(np.interp(values, knots, 256.0 * np.arange(len(knots))))
    return {"knots": packed(knots, "f8"), "codes": packed(np.nan_to_num(codes, nan=_MISSING), "u2")}
