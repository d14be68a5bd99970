"""Carrying a campaign over to an edited study."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    # The public `revise` was released under this module's name too.
    if name != "revise":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("prefect_uq").revise
