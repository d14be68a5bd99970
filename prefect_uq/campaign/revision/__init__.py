"""Carrying a campaign over to an edited study."""

from prefect_uq.campaign.revision.reviser import revise

__all__ = ["revise"]
