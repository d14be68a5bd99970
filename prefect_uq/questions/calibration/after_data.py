"""Every output and probability after the data, and what would be worth measuring next.

These are for another use of the measured thing: the learnt inputs follow the posterior, and the
others are drawn afresh.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from prefect_uq.arrays import Floats
from prefect_uq.errors import InputError
from prefect_uq.inference.calibration import Calibration
from prefect_uq.inference.discrepancy import Discrepancy
from prefect_uq.inference.emulation import MIN_RUNS
from prefect_uq.inference.prediction import Prediction, predict
from prefect_uq.inference.prior import Prior
from prefect_uq.observations.placing import Observed
from prefect_uq.questions.calibration.next_measurements import best_first, worth_measuring
from prefect_uq.questions.calibration.probabilities import PosteriorEvents
from prefect_uq.questions.calibration.runs import CalibrationRuns
from prefect_uq.questions.calibration.stored import MEASURED, QUANTILES, Findings
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study

# Outputs are predicted at this many draws, if some inputs are drawn afresh for each...
_MAX_DRAWS = 40_000
# ...or at fewer, so as to hold about this many values of all outputs...
_MAX_VALUES = 8_000_000
# ...but at least at this many.
_MIN_DRAWS = 240
# The band before the data, and the fit in the measured use, each rest on at most this many draws.
_DRAWS_FOR_FIGURES = 1000
# An output that was not measured is taken to be measurable to this share of its standard deviation
# before the data.
_ASSUMED_NOISE_SHARE = 0.05
# The number of the random stream from which predictions are drawn.
_STREAM = 7


class AfterData:
    def __init__(
        self, study: Study, store: Store, inputs: Inputs, runs: CalibrationRuns, prior: Prior
    ) -> None:
        self._study, self._inputs, self._runs, self._prior = study, inputs, runs, prior
        self._layouts, self._run_layouts = store.outputs, store.meta.outputs
        self._rng = np.random.default_rng([store.meta.seed, _STREAM, len(runs.x)])

    def add(
        self,
        calibration: Calibration,
        observed: Mapping[str, Observed],
        found: Findings,
        datasets: Mapping[str, xr.Dataset],
    ) -> dict[str, xr.Dataset]:
        """Complete the findings, and return each output's dataset with its predictions added."""
        prior, rng, all_z = self._prior, self._rng, calibration.z
        elements = sum(layout.size for layout in self._layouts.values())
        most = len(all_z) if prior.is_learnt.all() else _MAX_DRAWS
        count = min(max(_MAX_VALUES // elements, _MIN_DRAWS), most)
        rows = np.linspace(0, len(all_z) - 1, count).astype(int)
        z = prior.in_another_use(all_z[rows], rng)
        measured_use = all_z[rows[:: -(-count // _DRAWS_FOR_FIGURES)]]
        noises = dict(zip(observed, calibration.noises, strict=True))
        misfits = dict(zip(observed, calibration.discrepancies, strict=True))
        predictions, results, candidates = {}, dict(datasets), []
        for name in self._layouts:
            both = self._predict(name, np.vstack([z, measured_use]) if name in observed else z)
            if both is None:
                continue
            predictions[name] = both.take(slice(count))
            values = predictions[name].with_errors(rng)
            variables = self._statistics(name, values)
            noise = np.full(values.shape[1], self._assumed_noise(name))
            if one := observed.get(name):
                factors = np.ones(count) if (draws := noises[name]) is None else draws[rows]
                fitted = values if one.has_repeats else both.values[count:]
                deviations = _deviation(values, one.noise.at(values), factors, misfits[name])
                new = values + deviations * rng.standard_normal((count, 1))
                variables |= {"measurement_quantiles": self._quantiles(name, new)}
                variables |= self._before(name) | _fit(one, fitted, factors)
                noise = np.median(deviations, axis=0)
            results[name] = results.get(name, xr.Dataset()).assign(variables)
            layout, cases = self._run_layouts[name], list(self._study.cases)
            candidates += worth_measuring(
                name, layout, cases, one, values, noise, z[:, prior.is_learnt], found.learnt, rng
            )
        events = PosteriorEvents(self._inputs, self._layouts, self._runs, prior, z, predictions)
        for name, limit in self._study.probabilities.items():
            # The question of the probabilities before the data says what is wrong with a limit.
            with suppress(InputError):
                error = calibration.accuracy.error
                found.probabilities[name] = events.probability(limit, error, len(all_z), rng)
        found.next_measurements, found.has_predictions = best_first(candidates), True
        return results

    def _predict(self, name: str, z: Floats) -> Prediction | None:
        runs = self._runs
        if np.isfinite(runs.y[name]).all(axis=1).sum() >= MIN_RUNS:
            with suppress(np.linalg.LinAlgError):
                prediction = predict(self._prior, z, runs.x, runs.y[name], runs.is_noisy)
                return prediction if np.isfinite(prediction.values).all() else None
        return None

    def _statistics(self, name: str, values: Floats) -> dict[str, Any]:
        layout, own = self._layouts[name], self._run_layouts[name]
        variables: dict[str, Any] = {
            "quantile": ("quantile", np.array(QUANTILES)),
            "mean": (layout.dims, values.mean(axis=0).reshape(layout.shape)),
            "std": (layout.dims, values.std(axis=0).reshape(layout.shape)),
            "quantiles": self._quantiles(name, values),
        }
        if own.coordinates:
            variables[own.dims[0]] = (own.dims, np.array(own.coordinates), own.coordinate_attrs)
        if len(layout.dims) > len(own.dims):
            variables[layout.dims[0]] = (layout.dims[0], np.array(list(self._study.cases), object))
        return variables

    def _quantiles(self, name: str, values: Floats) -> tuple[tuple[str, ...], Floats]:
        layout = self._layouts[name]
        quantiles = np.quantile(values, QUANTILES, axis=0).reshape(-1, *layout.shape)
        return ("quantile", *layout.dims), quantiles

    def _before(self, name: str) -> dict[str, Any]:
        count = max(min(_DRAWS_FOR_FIGURES, _MAX_VALUES // self._layouts[name].size), _MIN_DRAWS)
        found = self._predict(name, self._prior.draw(count, self._rng))
        return {"prior_quantiles": self._quantiles(name, found.values)} if found else {}

    def _assumed_noise(self, name: str) -> float:
        y = self._runs.y[name]
        is_known = np.isfinite(y).all(axis=1)
        typical = is_known & ~self._runs.is_aimed
        variance = y[typical if typical.sum() >= MIN_RUNS else is_known].var(axis=0).mean()
        return _ASSUMED_NOISE_SHARE * float(np.sqrt(variance))


def _deviation(
    values: Floats, noise: Floats, factors: Floats, misfit: Discrepancy | None
) -> Floats:
    """Return how far measurements scatter about the values (draws, elements) of an output.

    `noise` is theirs as stated, and `factors` are draws of the factor on it that was learnt.
    """
    return misfit.deviation(values, noise) if misfit else factors[:, None] * noise


def _fit(one: Observed, values: Floats, factors: Floats) -> dict[str, Any]:
    """Return the mean of these values at each measured place, and the noise there."""
    fitted = one.simulated(values.mean(axis=0, keepdims=True))
    noise = one.noise.scale * np.median(factors)
    columns = {"fitted": fitted[0], "measured_noise": noise}
    return {name: (MEASURED, column) for name, column in columns.items()}
