"""Sending a function from this process to a worker, and telling its versions apart."""

import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import cloudpickle

from prefect_uq.errors import InputError


def pickled(function: Callable, place: str) -> bytes:
    """Send the user's own code whole: its module may not import elsewhere, or not harmlessly."""
    module = sys.modules.get(getattr(function, "__module__", None) or "")
    if "site-packages" not in (getattr(module, "__file__", None) or "site-packages"):
        cloudpickle.register_pickle_by_value(module)
        try:
            # A global such as a loaded library cannot be sent. Then the worker imports the module.
            with suppress(Exception):
                return cloudpickle.dumps(function)
        finally:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        return cloudpickle.dumps(function)
    except Exception as error:
        raise InputError(
            f"{place}: the function cannot be sent to a worker process: {error}. "
            "Open files and connections inside it."
        ) from None


def definition(function: Any) -> object:
    """Return a function's own text. The script around it also holds the study's tolerances."""
    if isinstance(function, partial):
        plain = [
            v
            for v in (*function.args, *function.keywords.values())
            if isinstance(v, int | float | str)
        ]
        return definition(function.func), plain
    code = getattr(inspect.unwrap(function), "__code__", None) or getattr(
        type(function).__call__, "__code__", None
    )
    if code is None:
        return type(function).__qualname__
    if code.co_name != "<lambda>":
        with suppress(OSError):
            return inspect.cleandoc("\n" + inspect.getsource(code))
    return code.co_code, code.co_names, [c for c in code.co_consts if not inspect.iscode(c)]
