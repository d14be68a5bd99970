"""Sampling designs in the open unit cube, with the interface of `scipy.stats.qmc.QMCEngine`.

A design is an array of shape (n, d): one row for each of n points, and one column for each of d
inputs. A stratum is one of the equal intervals into which an input's range is cut. A design is a
Latin hypercube, or "Latin", if every column has exactly one value in each of n strata.

Each sampler has SciPy's methods: ``random(n)`` draws n points, ``reset()`` starts again, and
``fast_forward(n)`` skips n points.

Measures of a design's quality are in `prefect_uq.samplers.metrics`.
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
