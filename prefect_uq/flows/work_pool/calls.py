"""Calling the Prefect server through its outages."""

from collections.abc import Callable
from typing import TypeVar

import httpx

from prefect_uq.simulators.base import ChildProcesses

R = TypeVar("R")

# A call that failed is repeated after this long. Prefect's client has already retried it.
_RETRY_SECONDS = 5.0


def is_passing(error: BaseException) -> bool:
    """Tell whether the server was down or too busy, and did not refuse the request itself."""
    if isinstance(error, httpx.HTTPStatusError):
        status = error.response.status_code
        return (
            status >= httpx.codes.INTERNAL_SERVER_ERROR or status == httpx.codes.TOO_MANY_REQUESTS
        )
    return isinstance(error, httpx.TransportError)


def persistently(call: Callable[[], R], children: ChildProcesses) -> R:
    """Repeat a call until the server answers it, or raise `Stopped` if the campaign stops."""
    while True:
        children.raise_if_stopping()
        try:
            return call()
        except Exception as error:
            if not is_passing(error):
                raise
        children.raise_if_stopping(_RETRY_SECONDS)
