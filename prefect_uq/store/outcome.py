"""What one attempt at one run gave."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from prefect_uq import limits
from prefect_uq.arrays import Floats
from prefect_uq.errors import guess, listing

# An output's declared shape, or None where the results decide it.
Shapes = Mapping[str, tuple[int, ...] | None]


@dataclass(frozen=True)
class Outcome:
    """`values` is None for a failure, and `final` False when another attempt follows.

    `sample` is the run's number, which with cases tells its case too; see cases.py.
    """

    sample: int
    attempt: int
    values: dict[str, Floats] | None
    message: str = ""
    duration: float = float("nan")
    version: str = ""
    final: bool = True
    log: str = ""  # what a function printed; not stored

    def unless_marked(self, failure_values: list[float]) -> "Outcome":
        """Fail a run in which an output has one of the values that stand for a failure."""
        for name, values in (self.values or {}).items() if failure_values else ():
            if (marks := np.isin(values, failure_values)).any():
                return self.failed(f"output {name!r} has the failure value {values[marks][0]:g}.")
        return self

    def failed(self, message: str) -> "Outcome":
        return replace(self, values=None, message=message)


class RunFailed(Exception):
    """This run gave no usable result. The campaign goes on."""


def missing_output(name: str, given: Mapping[Any, Any], wanted: Shapes) -> str:
    others = [str(key) for key in given if key not in wanted]
    has = listing(map(repr, given)) or "nothing"
    return f"missing output {name!r}: the simulator gave {has}.{guess(name, others)}"


def collect(result: Any, wanted: Shapes) -> dict[str, Floats]:
    """Return a simulator's result as finite arrays by name. With no names wanted, take all."""
    if not isinstance(result, Mapping):
        if len(wanted) > 1:
            raise RunFailed(
                f"the simulator gave one {type(result).__name__}, not a dict of {listing(wanted)}."
            )
        result = {next(iter(wanted), "y"): result}
    if not (wanted or result):
        raise RunFailed("the simulator gave an empty dict.")
    values = {}
    for name in wanted or result:
        if name not in result:
            raise RunFailed(missing_output(name, result, wanted))
        values[str(name)] = finite_array(name, result[name], wanted.get(name))
    return values


def finite_array(
    name: str, value: Any, shape: tuple[int, ...] | None = None, *, limited: bool = True
) -> Floats:
    """Check an output's value and return it as floats, or raise `RunFailed`.

    With `limited` off, the array may be of any size. That suits a curve on a run's own grid, which
    is interpolated before it is stored.
    """
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO" or value is None:
            raise TypeError
        if limited and not 0 < array.size <= limits.OUTPUT_ELEMENTS:
            raise RunFailed(
                f"output {name!r} has {array.size:,} elements, "
                f"and must have 1 to {limits.OUTPUT_ELEMENTS:,}."
            )
        if hasattr(value, "filled"):
            array = value.astype(float).filled(np.nan)
        array = array.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise RunFailed(
            f"output {name!r} is not a real number or a regular array: {value!r:.80}"
        ) from None
    if not np.isfinite(array).all():
        raise RunFailed(f"output {name!r} has {'NaN' if np.isnan(array).any() else 'infinity'}.")
    if shape is not None and array.shape != shape:
        if array.size == 1 == np.prod(shape):
            return array.reshape(shape)
        hint = (
            " If its length varies between runs, give it coordinates, a coordinate_column with the "
            "run's own grid, and a fill for runs that end early."
        )
        is_curve = array.ndim == len(shape) == 1
        raise RunFailed(f"output {name!r} has shape {array.shape}, not {shape}.{hint * is_curve}")
    return array
