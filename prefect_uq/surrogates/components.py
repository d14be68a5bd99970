"""Reducing an array output to a few principal components."""

import numpy as np

from prefect_uq.arrays import Floats

_MOST_COMPONENTS = 48
_MOST_RUNS = 1024
# Quiet elements have indices of their own, so they are scaled up, but by at most one over this.
_QUIET_SHARE = 0.05
_LEAST_COMPONENT = 1e-5


def principal_components(deviations: Floats) -> tuple[Floats, Floats]:
    """Return components (n, r) of unit total variance, and their loadings (r, m)."""
    spread = deviations.std(axis=0)
    if deviations.shape[1] == 1:
        return deviations / spread, spread[None, :]
    scale = np.maximum(spread, _QUIET_SHARE * spread.max())
    scale *= np.linalg.norm(spread / scale)
    scaled = deviations / scale
    every = -(-len(scaled) // _MOST_RUNS)
    _, values, directions = np.linalg.svd(scaled[::every], full_matrices=False)
    directions = directions[values > _LEAST_COMPONENT * values[0]][:_MOST_COMPONENTS]
    return scaled @ directions.T, directions * scale * (spread > 0)
