"""Names for the types of arrays, and a constant that guards against division by zero."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

# Added to a divisor that may be zero. It is too small to change any divisor of ordinary size.
TINY = 1e-300
