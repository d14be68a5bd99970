"""Array type names, and a guard for divisions."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

# Added to a divisor that may be zero. It changes no other.
TINY = 1e-300
