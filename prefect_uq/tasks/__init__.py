"""The campaign's steps as Prefect tasks. The store, not Prefect's cache, records finished work.

`ask`, `tell` and `finish` are public, for a flow of your own around any way of making the runs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from prefect_uq.tasks.own_flow import ask, finish, tell

__all__ = ["ask", "finish", "tell"]


def __getattr__(name: str) -> Any:
    # They are loaded on first use, since a simulator's worker process needs none of them.
    if name not in __all__:
        raise AttributeError(f"module 'prefect_uq.tasks' has no attribute {name!r}")
    return getattr(import_module("prefect_uq.tasks.own_flow"), name)
