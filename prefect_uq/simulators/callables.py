"""Pickling a Python function for a worker process, and describing it for the version hash."""

import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import cloudpickle

from prefect_uq.errors import InputError


def pickled(function: Callable, place: str) -> bytes:
    """Pickle the function so that a worker process can call it.

    Code from outside site-packages is pickled by value where possible, because the worker may be
    unable to import its module, or importing it may have side effects. `place` begins the error
    message if the function cannot be pickled at all.
    """
    module = sys.modules.get(getattr(function, "__module__", None) or "")
    if "site-packages" not in (getattr(module, "__file__", None) or "site-packages"):
        cloudpickle.register_pickle_by_value(module)
        try:
            # This fails if the function uses a global that cannot be pickled, such as a loaded
            # library. The attempt below then leaves it to the worker to import the module.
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
    """Return a value that changes when the function is edited, for the simulator's version hash.

    This is the function's source text, or its bytecode for a lambda or where the source is not
    available. A `partial` adds its bound numbers and strings. The rest of the script is left out,
    because it may hold study settings, such as tolerances, that do not affect the runs.
    """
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
