"""Names for the types of arrays, a guard against division by zero, and a test for new rows."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

# Added to a divisor that may be zero. It is too small to change any divisor of ordinary size.
TINY = 1e-300


def is_new(x: Floats, tried_x: Floats) -> Bools:
    """Tell which rows are neither a run already tried nor a copy of an earlier row."""
    firsts = np.unique(np.vstack([tried_x, x]), axis=0, return_index=True)[1]
    return np.isin(len(tried_x) + np.arange(len(x)), firsts)
