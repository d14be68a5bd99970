"""Each output at many draws of the inputs, with the surrogate's error, for the what-if part."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from prefect_uq.analysis.prediction import prediction_interval
from prefect_uq.analysis.what_if import OutputDraws, Unavailable, WhatIf, may_fail
from prefect_uq.arrays import TINY, Bools, Floats
from prefect_uq.errors import CampaignError
from prefect_uq.questions.indices.results import IndexResults
from prefect_uq.questions.indices.statistics import draw_outputs
from prefect_uq.surrogates.base import Model
from prefect_uq.surrogates.bounds import floor_and_ceiling
from prefect_uq.surrogates.lookup import LOOKUP
from prefect_uq.surrogates.rounding import varying
from prefect_uq.surrogates.surrogate import Surrogate

# An array is described by these single numbers.
_REDUCTIONS: dict[str, Callable[..., Floats]] = {
    "highest": np.max,
    "average": np.mean,
    "lowest": np.min,
}
# An array with more elements than this would take too long to predict at every draw.
_MAX_ELEMENTS = 50_000
# An array is predicted at so many draws at once that they hold about this many values.
_VALUES_AT_ONCE = 2**18
# The refits, which only widen the band, are reduced over at most this many of its elements.
_MAX_REFIT_ELEMENTS = 200
# A category needs this many runs, unless every combination of the inputs has been run.
_MIN_CATEGORY_RUNS = 3


def output_draws(results: IndexResults, x: Floats) -> list[WhatIf]:
    """Return every output at the input values x, or why that cannot be done."""
    points, found = results.inputs.space.from_values(x), list[WhatIf]()
    is_failing = may_fail(results.snapshot, x)
    for output in results.outputs:
        try:
            reason = _obstacle(results, output)
            found += (
                [Unavailable(output, reason)]
                if reason
                else _draws(results, output, points, is_failing)
            )
        except CampaignError:
            found.append(Unavailable(output, "it has no surrogate"))
    return found


def _obstacle(results: IndexResults, output: str) -> str:
    snapshot, layout = results.snapshot, results.outputs[output]
    if not (diagnosis := results.stored.diagnoses.get(output)):
        return "its runs have not been analysed yet"
    if snapshot.predictor.is_constant(output):
        return "it has not varied in the runs"
    if diagnosis.problem or diagnosis.too_few_draws:
        return "the runs cannot tell how accurate its surrogate is"
    if diagnosis.refuted and not layout.shape:
        return "its surrogate disagrees with the runs"
    if layout.formula and np.isnan(snapshot.training.y[output]).any():
        return "its formula has no value in some runs"
    return "it has too many values to work out for every draw" * (layout.size > _MAX_ELEMENTS)


def _draws(results: IndexResults, output: str, points: Floats, is_failing: Bools) -> list[WhatIf]:
    surrogate, training = results.snapshot.predictor.fit(output)
    names, runs = [output], training.y[output]
    if len(surrogate.centre) > 1:
        names = [f"{output}, {name}" for name in _REDUCTIONS]
        surrogate, runs = _reduced(surrogate), _reductions(runs)
    predicted = surrogate.predict(points)
    deviations = draw_outputs(surrogate, (predicted - surrogate.centre) / surrogate.size)
    drawn = surrogate.centre + surrogate.size * deviations
    # The band lies around both the prediction and the draw, which has a residual added. Where runs
    # fail, it allows for one more standard deviation, as the output's statistics do.
    low, high = prediction_interval(surrogate, points)
    std = np.sqrt(surrogate.variance(surrogate.deviations))
    extrapolation = np.outer(is_failing, surrogate.size * std)
    low = low + np.minimum(drawn - predicted, 0) - extrapolation
    high = high + np.maximum(drawn - predicted, 0) + extrapolation
    bands = np.clip([low, drawn, high], *surrogate.bounds)
    errors = np.sqrt(surrogate.squared_error) / (std + TINY)
    return [
        OutputDraws(
            name=names[k],
            units=results.outputs[output].units,
            band=bands[:, :, k],
            error=float(errors[k]),
            run_x=training.x[:, : results.inputs.d],
            run_values=runs[:, k],
            run_weights=surrogate.weights * ~training.is_repeat,
            min_category_runs=1 if surrogate.name == LOOKUP else _MIN_CATEGORY_RUNS,
        )
        for k in np.flatnonzero(varying(runs))
    ]


def _reductions(values: Floats) -> Floats:
    return np.stack([reduce(values, axis=-1) for reduce in _REDUCTIONS.values()], axis=-1)


@dataclass
class _Reduced(Model):
    """The reductions of an array, from a `model` of so many `copies` of its components."""

    surrogate: Surrogate
    model: Model
    copies: int
    centre: Floats
    elements: slice

    def predict(self, points: Floats) -> Floats:
        whole, elements = self.surrogate, self.elements
        loadings, centre = whole.size * whole.loadings[:, elements], whole.centre[elements]
        floor, ceiling = (bound[elements] for bound in whole.bounds)
        components = self.model.predict(points).reshape(len(points) * self.copies, -1)
        parts = np.array_split(components, 1 + len(components) * len(centre) // _VALUES_AT_ONCE)
        reduced = [_reductions(np.clip(centre + part @ loadings, floor, ceiling)) for part in parts]
        return ((np.vstack(reduced) - self.centre) / whole.size).reshape(len(points), -1)


def _reduced(surrogate: Surrogate) -> Surrogate:
    """Return a surrogate of an array's reductions, with the held-out error that those have."""
    runs = surrogate.centre + surrogate.size * surrogate.deviations
    held_out = _reductions(np.clip(runs - surrogate.size * surrogate.residuals, *surrogate.bounds))
    runs = _reductions(runs)
    centre = runs.mean(axis=0)
    some = slice(None, None, -(-len(surrogate.centre) // _MAX_REFIT_ELEMENTS))
    floor, ceiling = floor_and_ceiling(runs, runs[surrogate.weights > 0])
    return replace(
        surrogate,
        model=_Reduced(surrogate, surrogate.model, 1, centre, slice(None)),
        refits=_Reduced(surrogate, surrogate.refits, surrogate.splits, centre, some),
        loadings=np.eye(len(centre)),
        centre=centre,
        # Only a bound at zero is kept, since runs can crowd against any other by chance.
        bounds=(np.where(floor >= 0, 0, -np.inf), np.where(ceiling <= 0, 0, np.inf)),
        deviations=(runs - centre) / surrogate.size,
        residuals=(runs - held_out) / surrogate.size,
    )
