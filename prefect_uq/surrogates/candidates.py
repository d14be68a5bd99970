"""Former names, until their importers have moved."""

from prefect_uq.surrogates.selection import Tuning

__all__ = ["Tuning"]
