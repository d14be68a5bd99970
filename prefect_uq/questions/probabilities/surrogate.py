"""The surrogate of an event: one for each comparison and for crashes, joined as the event says."""

from dataclasses import dataclass

import numpy as np

from prefect_uq.arrays import Floats
from prefect_uq.formulas import AllOf, Comparison, Logic
from prefect_uq.questions.probabilities.events import Event, margin_of
from prefect_uq.reliability.fitting import fit_margin, with_crashes
from prefect_uq.reliability.margin import Combined, Known, Margin, correlate_noise
from prefect_uq.surrogates.rounding import varying

# The name under which crashes are listed beside the comparisons.
CRASHES = "the simulator fails"
# No surrogate is fitted to fewer runs than this.
_MIN_RUNS = 4


@dataclass(frozen=True)
class EventSurrogate:
    margin: Margin
    # The margin of each comparison that varies, by its text, and that of crashes.
    parts: dict[str, Margin]


def fit_event(event: Event) -> EventSurrogate | None:
    """Return None if the runs show nothing that a surrogate could follow."""
    if np.count_nonzero(~np.isnan(event.margins)) < _MIN_RUNS:
        return None
    runs, fitted = event.runs, {c: _fit_comparison(event, c) for c in event.comparisons}
    margin = _joined(event.logic, fitted)
    parts = {c.text: part for c, part in fitted.items() if isinstance(part, Margin)}
    if event.is_noisy:
        _correlate_noise(event, fitted)
    if event.limit.crash_counts and len(runs.failed_x) and margin is not True:
        rows = event.most_informative(np.flatnonzero(~runs.is_partial), None)
        finished = margin if isinstance(margin, Margin) else None
        is_crash = rows >= len(runs.x)
        if is_crash.any() and not is_crash.all():
            margin = with_crashes(
                runs.scores, finished, runs.points[rows], is_crash, event.is_noisy
            )
            parts[CRASHES] = margin.surrogates[0]
    return EventSurrogate(margin, parts) if isinstance(margin, Margin) else None


def _fit_comparison(event: Event, comparison: Comparison) -> Margin | bool:
    """Return a comparison's margin, or whether it holds if that has been the same in every run."""
    runs = event.runs
    if not comparison.names & runs.outputs.keys():

        def exact(u: Floats) -> Floats:
            variables = runs.inputs.variables(runs.inputs.x(runs.scores.unit(u)))
            return np.nan_to_num(margin_of(comparison, variables, len(u)))

        return Known(exact, runs.inputs.d)
    training, limit = event.margin_runs(comparison), event.limit
    margins = training.margins
    # Rounding error is judged on the output's own values, where those are known.
    values = margins if limit.when else margins + limit.sign * limit.level
    has_both_sides = (margins > 0).any() and (margins <= 0).any()
    if len(margins) < _MIN_RUNS or not (has_both_sides or varying(values[:, None]).any()):
        return bool((margins > 0).any())
    return fit_margin(runs.scores, training)


def _joined(logic: Logic, fitted: dict[Comparison, Margin | bool]) -> Margin | bool:
    if isinstance(logic, Comparison):
        return fitted[logic]
    needs_all, parts = isinstance(logic, AllOf), [_joined(part, fitted) for part in logic.parts]
    if any(part is (not needs_all) for part in parts):
        return not needs_all
    margins = [part for part in parts if isinstance(part, Margin)]
    return Combined(margins, needs_all) if margins else needs_all


def _correlate_noise(event: Event, fitted: dict[Comparison, Margin | bool]) -> None:
    noisy = {c: m for c, m in fitted.items() if isinstance(m, Margin) and m.surrogates}
    if len(noisy) > 1:
        margins = np.array([event.by_comparison[c] for c in noisy])
        rows = np.flatnonzero(
            ~np.isnan(margins).any(axis=0) & event.is_possible[: margins.shape[1]]
        )
        predicted = [margin.value(event.runs.u[rows]) for margin in noisy.values()]
        correlate_noise(list(noisy.values()), margins[:, rows] - predicted)
