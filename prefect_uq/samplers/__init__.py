"""Sampling designs in the open unit cube."""

from prefect_uq.samplers.grouped import GroupedLHS

__all__ = ["GroupedLHS"]
