"""The module from which `analyse` was first released."""

from prefect_uq.campaign.tables.analysis import analyse

__all__ = ["analyse"]
