"""Reading a finished run's folder again, long after the run."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from prefect_uq.arrays import Floats, Ints
from prefect_uq.simulators.staging import INPUTS_FILE
from prefect_uq.study.inputs import Inputs

# Two values of an input are the same if they differ by less than this share. A design that is
# rebuilt on another processor may differ in its last digits.
_ROUNDING = 1e-12


def inputs_by_run(inputs: Inputs, x: Floats, seeds: Ints) -> list[dict[str, Any]]:
    """Return each run's inputs, without the derived ones, which follow from the others."""
    columns = {k: v for k, v in inputs.columns(x, seeds).items() if k not in inputs.formulas}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def has_inputs(folder: Path, expected: Mapping[str, Any]) -> bool:
    """Tell whether a folder was made for these inputs, and not for another campaign's run.

    An input that the folder does not name is passed over, since a revision may have added it.
    """
    try:
        found = json.loads((folder / INPUTS_FILE).read_bytes())
    except (OSError, ValueError):
        return False
    names = found.keys() & expected.keys() if isinstance(found, dict) else set()
    return bool(names) and all(_is_same(found[name], expected[name]) for name in names)


def _is_same(one: Any, other: Any) -> bool:
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=_ROUNDING)
    return bool(one == other)
