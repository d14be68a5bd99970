"""Reducing an array output to a few principal components.

The elements are standardised, and the components come from the singular value decomposition of the
runs. The runs' deviations from their mean are then approximately ``components @ loadings``.
"""

import math

import numpy as np

from prefect_uq.arrays import Floats

# At most this many components are kept.
_MAX_COMPONENTS = 48
# The decomposition uses at most this many runs, evenly spaced among all runs.
_MAX_RUNS = 1024
# Each element is divided by its standard deviation, or by this share of the largest one if that is
# more. Elements that vary little are then fitted well too, without magnifying their rounding error.
_MIN_SCALE_SHARE = 0.05
# A component is dropped if its singular value is below this share of the largest.
_MIN_SINGULAR_VALUE = 1e-5


def principal_components(deviations: Floats) -> tuple[Floats, Floats]:
    """Return components (n, r) of unit total variance, and their loadings (r, m)."""
    spread = deviations.std(axis=0)
    if deviations.shape[1] == 1:
        return deviations / spread, spread[None, :]
    scale = np.maximum(spread, _MIN_SCALE_SHARE * spread.max())
    scale *= np.linalg.norm(spread / scale)
    scaled = deviations / scale
    stride = math.ceil(len(scaled) / _MAX_RUNS)
    _, values, directions = np.linalg.svd(scaled[::stride], full_matrices=False)
    directions = directions[values > _MIN_SINGULAR_VALUE * values[0]][:_MAX_COMPONENTS]
    return scaled @ directions.T, directions * scale * (spread > 0)
