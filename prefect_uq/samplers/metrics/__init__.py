"""Measures of how well a design `x`, of shape (n, d), fills the unit cube.

A measure that would take more than about a minute raises ValueError before it starts, and the
message gives the reason.
"""

from prefect_uq.samplers.metrics.binning import binning_nonoptimality, net_t_value, z_spectrum
from prefect_uq.samplers.metrics.distance import (
    compare_distances,
    fill_distance,
    min_distance,
    morris_mitchell,
    phi_p,
)
from prefect_uq.samplers.metrics.uniformity import correlation_condition, coverage, discrepancy

__all__ = [
    "binning_nonoptimality",
    "compare_distances",
    "correlation_condition",
    "coverage",
    "discrepancy",
    "fill_distance",
    "min_distance",
    "morris_mitchell",
    "net_t_value",
    "phi_p",
    "z_spectrum",
]
