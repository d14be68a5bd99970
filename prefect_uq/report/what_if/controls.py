"""The inputs as the what-if part offers them: each with its values, and what the runs cover."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.display.quantities import Scale
from prefect_uq.report.what_if.columns import KNOT_LEVELS, column, packed
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.one_input import Input

# An input's mean and standard deviation are those of its quantiles at these levels.
_EVEN_LEVELS = (np.arange(2**14) + 0.5) / 2**14
# The runs cover an input to this many of their mean gaps beyond their own range.
_GAPS_PAST_THE_RUNS = 3


@dataclass(frozen=True)
class _Control:
    name: str
    item: Input
    scale: Scale


class Controls:
    """One control for each uncertain input, and for each derived input that is a varying number.

    `typical` has draws of the inputs. The page holds every value in the units in which it is shown.
    """

    def __init__(self, inputs: Inputs, typical: Floats) -> None:
        self._inputs, self._controls = inputs, []
        for name, values in self._columns(typical).items():
            item, known = inputs.all[name], values[np.isfinite(values)]
            if item.is_sampled or len(np.unique(known)) > 1:
                units = item.spec.get("units", "")
                middle = np.quantile(known, [0.25, 0.75])
                scale = Scale(units) if item.discrete else Scale.of(units, middle)
                self._controls.append(_Control(name, item, scale))

    def _columns(self, x: Floats) -> dict[str, Floats]:
        inputs = self._inputs
        variables = inputs.variables(x) if inputs.formulas else {}
        derived = {
            name: np.broadcast_to(variable.values, len(x)).astype(float)
            for name, variable in variables.items()
            if name in inputs.formulas and not variable.dims and variable.values.dtype.kind in "fib"
        }
        return dict(zip(inputs.names, x.T, strict=True)) | derived

    def data(self, x: Floats) -> list[dict[str, Any]]:
        """Describe each control, with its values in the rows x."""
        columns = self._columns(x)
        return [self._entry(c, columns[c.name] / c.scale.size) for c in self._controls]

    def _entry(self, control: _Control, values: Floats) -> dict[str, Any]:
        name, item, size = control.name, control.item, control.scale.size
        entry: dict[str, Any] = {"name": name, "units": control.scale.units}
        if item.categories:
            labels = [
                str(value).lower() if isinstance(value, bool) else str(value)
                for value in item.categories
            ]
            return entry | {"categories": labels, "values": column(values), "isWhole": True}
        if item.discrete or item.formula:
            is_whole = not np.nan_to_num(values % 1).any()
            return entry | {"values": column(values), "isWhole": is_whole}
        spread = item.quantile(_EVEN_LEVELS) / size
        partners = np.flatnonzero(self._inputs.copula[self._inputs.names.index(name)])
        return entry | {
            "values": column(values, np.maximum.accumulate(item.quantile(KNOT_LEVELS) / size)),
            "mean": float(spread.mean()),
            "std": float(np.ptp(spread) * (spread / np.ptp(spread)).std()),
            "isBounded": item.bounded,
            "partners": partners.tolist(),
        }

    def coverage(self, run_x: Floats, min_category_runs: int) -> list[str]:
        """Return for each control the ends of the range that runs cover, or their categories."""
        columns, covered = self._columns(run_x), []
        for control in self._controls:
            values = columns[control.name] / control.scale.size
            if control.item.categories:
                ends = np.flatnonzero(np.bincount(values.astype(int)) >= min_category_runs)
            else:
                values = values[np.isfinite(values)]
                low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
                slack = _GAPS_PAST_THE_RUNS * max(high - low, 0) / len(run_x)
                ends = np.array([low - slack, high + slack])
            covered.append(packed(ends, "f8"))
        return covered
