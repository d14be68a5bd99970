"""A worker process, which loads the user's function once and then calls it on request.

`setup` is the dict that `FunctionSimulator` builds. It says where the function is and what its
inputs and outputs are. A failure is passed back as a string in place of the result.
"""

import faulthandler
import importlib
import inspect
import os
import pickle
import re
import sys
import time
import traceback
from collections.abc import Callable, Collection, Mapping
from multiprocessing.connection import Connection
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from prefect_uq.errors import choices, guess, listing
from prefect_uq.simulators.curves import Rule, as_columns, from_named
from prefect_uq.store.outcome import RunFailed, Shapes, collect

# The files whose frames are left out of a traceback, as they only pass the call on.
_LIBRARY_FILES = re.compile(r"importlib|site-packages/prefect/|prefect_uq/tasks/")


class LoadError(Exception):
    """The function was not found or has the wrong arguments. The message is for the user."""


def load(setup: dict[str, Any]) -> Callable:
    """Return the function, from a pickle, from a file's source text or by importing a module."""
    sys.path[:0] = setup["path"]
    if "pickled" in setup:
        return pickle.loads(setup["pickled"])
    where, name = setup["reference"].rsplit(":", 1)
    if "source" in setup:
        # Use the source as it was when the campaign started, so that later edits have no effect.
        path = Path(setup["file"])
        module = ModuleType(path.stem if path.stem not in sys.modules else f"_study_{path.stem}")
        module.__file__ = str(path)
        sys.modules[module.__name__] = module
        exec(compile(setup["source"], path, "exec"), vars(module))
    else:
        module = importlib.import_module(where)
    found: Any = module
    for part in name.split("."):
        if not hasattr(found, part):
            known = [k for k, v in vars(found).items() if callable(v) and not k.startswith("_")]
            hint = choices(part, known, "functions there") if known else "Define it there."
            raise LoadError(f"{where} has no function {name!r}. {hint}")
        found = getattr(found, part)
    if not callable(found):
        raise LoadError(f"{name!r} in {where} is not a function. Name one that is.")
    return found


def is_flow_or_task(function: object) -> bool:
    """Tell that without importing Prefect, which takes seconds."""
    return any(
        kind.__module__ in ("prefect.flows", "prefect.tasks") for kind in type(function).__mro__
    )


def check_arguments(function: Callable, names: list[str], optional: Collection[str]) -> list[str]:
    """Return the names to pass as keyword arguments, or raise `LoadError` if they do not fit.

    An `optional` name is left out if the function takes neither it nor one that looks like it.
    """
    try:
        plain = function.fn if is_flow_or_task(function) else function  # type: ignore[attr-defined]
        signature = inspect.signature(plain, follow_wrapped=False)
    except (TypeError, ValueError):
        return names
    taken = signature.parameters
    if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in taken.values()):
        others = [name for name in taken if name not in names]
        names = [k for k in names if k in taken or k not in optional or guess(k, others)]
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        hints = (guess(name, names) for name in signature.parameters if name not in names)
        raise LoadError(
            f"the function is called with the inputs as keyword arguments ({listing(names, 30)}), "
            f"but takes {signature}: {error}.{next(hints, '')} Make the names match."
        ) from None
    return names


def source_files(setup: dict[str, Any]) -> list[str]:
    """Return the paths of the imported source files that count towards the simulator's version.

    These are the function's own module and the modules imported from the study's folder. A file
    whose source is already in `setup` is left out, and a pickled function has no such files.
    """
    named = sys.modules.get(setup.get("reference", "").rsplit(":", 1)[0])
    files = set()
    for module in list(sys.modules.values()) if "reference" in setup else []:
        file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        if isinstance(file, str) and file != setup.get("file"):
            in_study = Path(file).is_relative_to(setup["folder"]) and "site-packages" not in file
            if module is named or (
                in_study and not module.__name__.startswith(("prefect_uq", "__"))
            ):
                files.add(file)
    return sorted(file for file in files if not file.startswith(sys.base_prefix + "/lib"))


def call(
    function: Callable, rows: list[dict], vectorized: bool, shapes: Shapes, rules: dict[str, Rule]
) -> list[Any]:
    """Call the function, and return for each row of inputs its outputs or why they are invalid.

    A function that is not vectorized is given exactly one row.
    """
    if vectorized:
        result = function(**{name: _column([row[name] for row in rows]) for name in rows[0]})
        results = _split_by_run(result, len(rows))
    else:
        results = [function(**rows[0])]
    collected: list[Any] = []
    for result in results:
        try:
            values = collect(from_named(result, rules), shapes)
            # The function may return an output with the name of an input. It gets "_output" added.
            collected.append({k + "_output" * (k in rows[0]): v for k, v in values.items()})
        except RunFailed as error:
            collected.append(str(error))
    return collected


def _column(values: list[Any]) -> np.ndarray:
    """Return one input's values as an array, without turning numbers among strings into text."""
    mixed = len({isinstance(value, str) for value in values}) > 1
    return np.array(values, dtype=object if mixed else None)


def _array_of_runs(column: Any) -> np.ndarray:
    """Return one output of a vectorized call as an array whose first axis is the run."""
    try:
        return np.asanyarray(column)
    except ValueError:
        # The runs' curves differ in length, so each is kept as a separate object.
        return np.fromiter(column, object)


def _split_by_run(result: Any, n: int) -> list[Any]:
    """Split the result of a vectorized call into one result for each of its `n` runs."""
    result = as_columns(result)
    columns = result if isinstance(result, Mapping) else {None: result}
    arrays = {name: _array_of_runs(column) for name, column in columns.items()}
    for name, array in arrays.items():
        if array.shape[:1] != (n,):
            raise RunFailed(
                f"a vectorized function must give one row per run, but {name or 'its result'} has "
                f"shape {array.shape} for {n} runs."
            )
    rows = [{name: array[k] for name, array in arrays.items()} for k in range(n)]
    return rows if isinstance(result, Mapping) else [row[None] for row in rows]


def _describe(error: BaseException) -> str:
    """Print the user's part of the traceback to standard error, and return "Type: message"."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename != __file__]
    frames = [frame for frame in frames if not _LIBRARY_FILES.search(frame.filename)]
    if isinstance(error, SyntaxError):
        print(f'  File "{error.filename}", line {error.lineno}', file=sys.stderr)
    print("".join(traceback.format_list(frames)), end="", file=sys.stderr, flush=True)
    return f"{type(error).__name__}: {error}"


def load_checked(setup: dict[str, Any]) -> Callable | str:
    """Load the function and check its arguments. Return it, or a message saying what is wrong.

    The names in `setup` are narrowed to those that the function is to be given.
    """
    try:
        function = load(setup)
        setup["names"] = check_arguments(function, setup["names"], setup.get("optional", ()))
    except LoadError as error:
        return str(error)
    except BaseException as error:
        return f"loading it raised {_describe(error)}. Correct the code."
    return function


def call_or_explain(
    function: Callable, rows: list[dict], setup: dict[str, Any], parent: Any, name: str
) -> list[Any] | str:
    """Return the results of `call`, or a message saying why the whole call failed.

    If there is a `parent`, the call is made as its child, with this run `name`.
    """
    try:
        function = parent.adopt(function, name) if parent else function
        taken = set(setup["names"])
        rows = [{name: value for name, value in row.items() if name in taken} for row in rows]
        return call(function, rows, setup["vectorized"], setup["shapes"], setup["rules"])
    except RunFailed as error:
        return str(error)
    except BaseException as error:
        return f"the function raised {_describe(error)}"


def main(connection: Connection) -> None:
    """Receive the setup and reply with what loading the function has shown, then serve calls.

    Each request has rows of inputs, a parent and a name. Each reply has the results and the time.
    """
    faulthandler.enable()
    os.set_inheritable(connection.fileno(), False)
    setup = connection.recv()
    if isinstance(function := load_checked(setup), str):
        return connection.send(function)
    connection.send(
        {
            "files": source_files(setup),
            "imports_prefect": "prefect" in sys.modules,
            "is_flow_or_task": is_flow_or_task(function),
        }
    )
    while connection.poll(setup["idle_seconds"]):
        (rows, parent, name), start = connection.recv(), time.perf_counter()
        results = call_or_explain(function, rows, setup, parent, name)
        connection.send((results, time.perf_counter() - start))
    return None


if __name__ == "__main__":
    main(Connection(int(sys.argv[1])))
