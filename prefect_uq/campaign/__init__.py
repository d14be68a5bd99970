"""The campaign's decisions: the loop, enrichment, ask and tell, imports and progress."""

from prefect_uq.campaign.ask_tell import Campaign

__all__ = ["Campaign"]
