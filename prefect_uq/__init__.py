"""Find which uncertain inputs of an expensive simulator matter."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from prefect_uq.campaign import Campaign
    from prefect_uq.campaign.tables.analysis import analyse
    from prefect_uq.errors import CampaignError, InputError
    from prefect_uq.flows.campaign import run_campaign
    from prefect_uq.flows.revision import revise
    from prefect_uq.result import Result
    from prefect_uq.study.model import Study

__all__ = [
    "Campaign",
    "CampaignError",
    "InputError",
    "Result",
    "Study",
    "analyse",
    "revise",
    "run_campaign",
]

# Loaded on first use: importing Prefect takes seconds, and worker processes need none of these.
_HOMES = {
    "Campaign": "campaign",
    "CampaignError": "errors",
    "InputError": "errors",
    "Result": "result",
    "Study": "study.model",
    "analyse": "campaign.tables.analysis",
    "revise": "flows.revision",
    "run_campaign": "flows.campaign",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("prefect-uq")
    if name not in _HOMES:
        raise AttributeError(f"module 'prefect_uq' has no attribute {name!r}")
    return getattr(import_module(f"prefect_uq.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
