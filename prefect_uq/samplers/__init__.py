"""Sampling designs in the open unit cube, in the manner of `scipy.stats.qmc.QMCEngine`.

Their quality measures are in `prefect_uq.samplers.metrics`.
"""

from prefect_uq.samplers import metrics
from prefect_uq.samplers.boslhs import BOSLHS
from prefect_uq.samplers.constructions import ImprovedLHS, PropagatedLHS, VoronoiLHS
from prefect_uq.samplers.grouped import GroupedLHS
from prefect_uq.samplers.latin import LatinHypercube
from prefect_uq.samplers.orthogonal import OrthogonalArray
from prefect_uq.samplers.sequences import (
    AdditiveRecurrence,
    Faure,
    Halton,
    MonteCarlo,
    Sobol,
    VanDerCorput,
)
from prefect_uq.samplers.stratified import FullFactorial, PartiallyStratified
from prefect_uq.samplers.subsets import exchange_subset, greedy_subset

__all__ = [
    "BOSLHS",
    "AdditiveRecurrence",
    "Faure",
    "FullFactorial",
    "GroupedLHS",
    "Halton",
    "ImprovedLHS",
    "LatinHypercube",
    "MonteCarlo",
    "OrthogonalArray",
    "PartiallyStratified",
    "PropagatedLHS",
    "Sobol",
    "VanDerCorput",
    "VoronoiLHS",
    "exchange_subset",
    "greedy_subset",
    "metrics",
]
