"""A campaign's results at one moment."""

import warnings
from collections.abc import Mapping
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import ValidationError

from prefect_uq.display.numbers import as_interval
from prefect_uq.errors import CampaignError, InputError, count, listing
from prefect_uq.formulas import Condition
from prefect_uq.questions.answers import Answers
from prefect_uq.questions.indices.answer import IndicesAnswer
from prefect_uq.questions.probabilities.answer import ProbabilitiesAnswer
from prefect_uq.study.frames import between_levels_warning, input_values
from prefect_uq.study.section import complaints, plain
from prefect_uq.study.settings import Limit
from prefect_uq.study.variables import check_against_layouts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """What `run_campaign` and `Campaign.result` return. It is not made by hand."""

    def __init__(self, answers: Answers) -> None:
        self._answers = answers
        self._snapshot = answers.snapshot

    def summary(self) -> dict[str, Any]:
        """Return the state, run counts, indices and warnings as plain data."""
        return deepcopy(self._answers.summary)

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
            parts = snapshot.predictor.predict(name, x, intervals)
            for suffix, values in zip(("", "_low", "_high"), parts, strict=False):
                if suffix and name + suffix in snapshot.outputs:
                    raise InputError(
                        f"{name + suffix} is an output, and would be a bound of {name}."
                    )
                values = values.reshape(len(x), *layout.shape)
                columns[name + suffix] = list(values) if layout.shape else values
        if len(outside := points.index[snapshot.predictor.uncovered(x)]):
            warnings.warn(
                f"{len(outside):,} of {count(len(x), 'point')} lie outside what the runs cover, "
                f"where a prediction may be far off: row {listing(outside)}.",
                stacklevel=2,
            )
        if len(ruled_out := points.index[~snapshot.inputs.allows(x)]):
            warnings.warn(
                f"{len(ruled_out):,} of {count(len(x), 'point')} lie outside the constraints, "
                f"where no run has tested a prediction: row {listing(ruled_out)}.",
                stacklevel=2,
            )
        if text := between_levels_warning(points.index, x, snapshot.inputs):
            warnings.warn(text, stacklevel=2)
        return pd.DataFrame(columns, index=points.index)

    def probability(
        self,
        output: str | None = None,
        *,
        above: float | None = None,
        below: float | None = None,
        when: str | None = None,
        crash_counts: bool = False,
    ) -> dict[str, float | None]:
        """Return the probability of violating a limit: `value`, and its 95% `low` and `high`.

        Give `above` or `below`, or else a condition as `when`, such as "f < 960 or f > 1040". For
        an array, any element beyond the limit counts. With `crash_counts`, so does a failed run.
        This makes no runs; to narrow the interval, add the limit to the study with
        stop.probability_error.
        """
        output = self._snapshot.output(output) if when is None else output
        given = {"output": output, "above": above, "below": below, "when": when}
        try:
            limit = Limit(**plain(given | {"crash_counts": crash_counts}))
        except ValidationError as error:
            raise InputError(f"probability: {complaints(error)[0]}") from None
        if not self._snapshot.counts["done"]:
            raise CampaignError("There is no probability yet, since no run has finished.")
        if limit.when:
            self._check_condition(limit.condition)
        return as_interval(self._answers.of(ProbabilitiesAnswer).results.estimate(limit))

    def _check_condition(self, condition: Condition) -> None:
        """Refuse a condition that does not fit the inputs and the stored outputs."""
        try:
            check_against_layouts(condition, self._snapshot.inputs.all, self._snapshot.outputs)
        except InputError as error:
            raise InputError(f"probability: when: {error}") from None

    def to_pandas(self) -> pd.DataFrame:
        """Return the indices and their intervals, with a row for each (output, input)."""
        return self._answers.of(IndicesAnswer).results.table()

    def to_xarray(self) -> xr.DataTree:
        """Return the convergence history, the sensitivity and any probabilities, as stored."""
        # Decoding turns coordinates that are stored as seconds since an epoch into dates.
        decoded = {
            path: xr.decode_cf(dataset, decode_timedelta=False)
            for path, dataset in self._answers.datasets.items()
        }
        groups = {"convergence": xr.Dataset()} | decoded
        return xr.DataTree.from_dict(groups).copy(deep=True)

    def plot(self, kind: str = "indices", output: str | None = None) -> "Figure":
        """Return one of the report's figures, by default for the first output.

        The kinds are indices, shapley, elements, interactions, effects, distribution, held_out,
        convergence, design, failures and exceedance. For the last, `output` may also be the name
        of one of the study's probabilities.
        """
        from prefect_uq.report.figures import draw

        return draw(self._answers, kind, output)

    def suggest_subspaces(self, output: str | None = None) -> list[list[str]]:
        """Return which inputs to stratify together, as `design.subspaces` takes them."""
        return self._answers.of(IndicesAnswer).results.subspaces(output)

    def __repr__(self) -> str:
        from prefect_uq.report.terminal import plain_text

        return plain_text(self._answers)

    def _repr_html_(self) -> str:
        from prefect_uq.report.page import notebook_view

        return notebook_view(self._answers)
