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
from prefect_uq.errors import CampaignError, InputError, choices, count, listing
from prefect_uq.formulas import Condition
from prefect_uq.questions.answers import Answers
from prefect_uq.questions.calibration.answer import CalibrationAnswer
from prefect_uq.questions.indices.answer import IndicesAnswer
from prefect_uq.questions.probabilities.answer import ProbabilitiesAnswer
from prefect_uq.store.cases import CASE
from prefect_uq.study.cases import inputs_to_check
from prefect_uq.study.frames import (
    between_levels_warning,
    case_positions,
    in_every_case,
    input_values,
)
from prefect_uq.study.section import complaints, plain
from prefect_uq.study.settings import Limit
from prefect_uq.study.variables import check_against_layouts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """A campaign's results at one moment, from `run_campaign`, `Campaign.result` or `analyse`.

    Printing it gives the text that the command line shows, and a notebook shows its findings and
    tables. None of its methods runs the simulator.
    """

    def __init__(self, answers: Answers) -> None:
        self._answers = answers
        self._snapshot = answers.snapshot

    def summary(self) -> dict[str, Any]:
        """Return the state, run counts, answers and warnings as the plain data that --json prints.

        An index is at ``["outputs"][output]["total"][input]`` and a probability at
        ``["probabilities"][name]``. Each has a `value`, and the `low` and `high` ends of its 95%
        interval. Whatever is not known is None.
        """
        return deepcopy(self._answers.summary)

    def predict(self, points: Any, *, intervals: bool = False) -> pd.DataFrame:
        """Evaluate the surrogates, giving a column for each output, as `Campaign.tell` takes.

        Points outside what the runs cover raise a warning.

        Args:
            points: A DataFrame or dict with the inputs' values by name, or an array (n, d) of the
                uncertain inputs in the study's order.
            intervals: Add the columns NAME_low and NAME_high, which bound a new run's result with
                95% probability.

        Returns:
            A DataFrame with a row for each point. An array output has an array in each cell.
            With cases, a point has a row for each, unless a column `case` names one.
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
        if snapshot.cases:
            return self._predict_in_cases(points, intervals)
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

    def _predict_in_cases(self, points: pd.DataFrame, intervals: bool) -> pd.DataFrame:
        parts, places = [], []
        points = in_every_case(points, self._snapshot.inputs)
        positions = case_positions(points, self._snapshot.inputs)
        for position, name in enumerate(self._snapshot.cases):
            if len(rows := np.flatnonzero(positions == position)) or not len(points):
                parts.append(self.case(name).predict(points.iloc[rows], intervals=intervals))
                parts[-1].insert(0, CASE, name)
                places.append(rows)
        return pd.concat(parts).iloc[np.argsort(np.concatenate(places))]

    def case(self, name: str) -> "Result":
        """Return the results in one of the study's cases, as if it were the only one."""
        if name not in (cases := self._answers.cases):
            hint = choices(name, cases, "cases") if cases else "The study has no [cases]."
            raise InputError(f"There is no case {name!r}. {hint}")
        return Result(cases[name])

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

        This makes no runs. To narrow the interval, add the limit to the study with
        ``stop.probability_error``. With cases, a limit is violated if any case violates it.

        Args:
            output: The output's name, by default the first. Any element of an array counts.
            above: The limit is violated where the output is above this.
            below: The limit is violated where the output is below this.
            when: A condition in place of those three, such as ``"f < 960 or f > 1040"``.
            crash_counts: Whether a failed run violates the limit too.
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
        snapshot = self._snapshot
        inputs = inputs_to_check(snapshot.study.inputs, snapshot.study.cases)
        try:
            check_against_layouts(condition, inputs, snapshot.meta.outputs)
        except InputError as error:
            raise InputError(f"probability: when: {error}") from None

    def posterior(self) -> xr.Dataset:
        """Return draws of the learnt inputs given the study's [observations], over (chain, draw).

        Each learnt noise is there too, as NAME_noise. ArviZ reads the dataset as it is.
        """
        return self._answers.of(CalibrationAnswer).posterior()

    def to_pandas(self) -> pd.DataFrame:
        """Return the Sobol' indices, with a row for each (output, input).

        The columns are `first` and `total`, and the ends of their 95% intervals, as in `first_low`
        and `first_high`. With cases, there is a row for each (case, output, input), and the cases
        end with "(greatest)" and "(least)".
        """
        if views := self._answers.views:
            return pd.concat({k: Result(own).to_pandas() for k, own in views.items()}, names=[CASE])
        return self._answers.of(IndicesAnswer).results.table()

    def to_xarray(self) -> xr.DataTree:
        """Return the convergence history, the sensitivity and any other results, as stored."""
        # Decoding turns coordinates that are stored as seconds since an epoch into dates.
        datasets = dict(self._answers.datasets)
        for name, own in self._answers.extremes.items():
            datasets |= {f"{name}/{path}": dataset for path, dataset in own.datasets.items()}
        decoded = {k: xr.decode_cf(own, decode_timedelta=False) for k, own in datasets.items()}
        groups = {"convergence": xr.Dataset()} | decoded
        return xr.DataTree.from_dict(groups).copy(deep=True)

    def plot(self, kind: str = "indices", output: str | None = None) -> "Figure":
        """Return one of the report's figures for Matplotlib, by default for the first output.

        The kinds are indices, shapley, elements, interactions, effects, distribution, held_out,
        convergence, design, failures and exceedance. For the last, `output` may also be the name
        of one of the study's probabilities. A calibration adds fit, residuals and pairs.
        """
        from prefect_uq.report.figures import draw

        return draw(self._answers, kind, output)

    def suggest_subspaces(self, output: str | None = None) -> list[list[str]]:
        """Return which inputs to stratify together, as `design.subspaces` takes them.

        They are those that interact in `output`, by default the first. The inputs must be
        independent.
        """
        return self._answers.of(IndicesAnswer).results.subspaces(output)

    def __repr__(self) -> str:
        from prefect_uq.report.terminal import plain_text

        return plain_text(self._answers)

    def _repr_html_(self) -> str:
        from prefect_uq.report.page import notebook_view

        return notebook_view(self._answers)
