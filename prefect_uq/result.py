"""A campaign's results at one moment."""

import warnings
from collections.abc import Mapping
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from prefect_uq.analysis.snapshot import Snapshot
from prefect_uq.errors import InputError, count, listing
from prefect_uq.study.frames import input_values

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """What `run_campaign` and `Campaign.result` return. It is not made by hand."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def summary(self) -> dict[str, Any]:
        """Return the state, run counts, indices and warnings as plain data."""
        return deepcopy(self._snapshot.summary)

    def predict(self, points: Any, *, intervals: bool = False) -> pd.DataFrame:
        """Evaluate the surrogates, giving a column for each output, as `Campaign.tell` takes.

        `points` is a DataFrame or dict with the inputs' values by name, or an array (n, d) of
        the uncertain inputs in the study's order. With `intervals`, the columns NAME_low and
        NAME_high bound a new run's result with 95% probability. Points outside what the runs cover
        raise a warning.
        """
        snapshot = self._snapshot
        names = snapshot.inputs.names
        if isinstance(points, Mapping | pd.Series):
            points = dict(points)
            points = pd.DataFrame(
                [points] if all(np.ndim(v) == 0 for v in points.values()) else points
            )
        elif not isinstance(points, pd.DataFrame):
            array = np.atleast_2d(np.asarray(points, dtype=object))
            if array.shape[1:] != (len(names),):
                raise InputError(
                    f"points must have shape (n, {len(names)}), but has {array.shape}."
                )
            points = pd.DataFrame(array, columns=names)
        x, columns = input_values(points, snapshot.inputs), {}
        for name, layout in snapshot.outputs.items():
            parts = snapshot.predict(name, x, intervals)
            for suffix, values in zip(("", "_low", "_high"), parts, strict=False):
                if suffix and name + suffix in snapshot.outputs:
                    raise InputError(
                        f"{name + suffix} is an output, and would be a bound of {name}."
                    )
                values = values.reshape(len(x), *layout.shape)
                columns[name + suffix] = list(values) if layout.shape else values
        if len(outside := points.index[snapshot.uncovered(x)]):
            warnings.warn(
                f"{len(outside):,} of {count(len(x), 'point')} lie outside what the runs cover, "
                f"where a prediction may be far off: row {listing(outside)}.",
                stacklevel=2,
            )
        return pd.DataFrame(columns, index=points.index)

    def to_pandas(self) -> pd.DataFrame:
        """Return the indices and their intervals, with a row for each (output, input)."""
        return self._snapshot.indices()

    def to_xarray(self) -> xr.DataTree:
        """Return the convergence history and each output's sensitivity, laid out as stored."""
        snapshot = self._snapshot
        groups = {f"sensitivity/{name}": found for name, found in snapshot.sensitivity.items()}
        return xr.DataTree.from_dict(groups | {"convergence": snapshot.history}).copy(deep=True)

    def plot(self, kind: str = "indices", output: str | None = None) -> "Figure":
        """Return one of the report's figures, by default for the first output.

        The kinds are indices, elements, interactions, effects, distribution, held_out,
        convergence, design and failures.
        """
        from prefect_uq.report.figures import draw

        return draw(self._snapshot, kind, output)

    def suggest_subspaces(self, output: str | None = None) -> list[list[str]]:
        """Return which inputs to stratify together, as `design.subspaces` takes them."""
        return self._snapshot.subspaces(output)

    def __repr__(self) -> str:
        from prefect_uq.report.words import plain_text

        return plain_text(self._snapshot)

    def _repr_html_(self) -> str:
        from prefect_uq.report.page import notebook_view

        return notebook_view(self._snapshot)
