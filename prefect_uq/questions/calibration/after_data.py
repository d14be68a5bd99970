"""Every output and probability after the data, and what would be worth measuring next.

These are for another use of the measured thing: the learnt inputs follow the posterior, and the
others are drawn afresh.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from prefect_uq.arrays import Floats, is_new
from prefect_uq.errors import InputError
from prefect_uq.inference.calibration import Calibration
from prefect_uq.inference.discrepancy import Discrepancy
from prefect_uq.inference.emulation import MIN_RUNS
from prefect_uq.inference.prediction import Predictor, TestedPrediction
from prefect_uq.inference.prediction_points import prediction_points
from prefect_uq.inference.prior import Prior
from prefect_uq.observations.placing import Observed
from prefect_uq.questions.calibration.next_measurements import best_first, worth_measuring
from prefect_uq.questions.calibration.probabilities import PosteriorEvents, outputs_read
from prefect_uq.questions.calibration.runs import CalibrationRuns
from prefect_uq.questions.calibration.stored import MEASURED, QUANTILES, Findings, Probability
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
# No run is made to test a probability where the simulator is this likely to fail.
_MAX_CRASH_PROBABILITY = 0.9
# The number of the random stream from which predictions are drawn.
_STREAM = 7


class AfterData:
    def __init__(
        self,
        study: Study,
        store: Store,
        inputs: Inputs,
        runs: CalibrationRuns,
        prior: Prior,
        calibration: Calibration,
    ) -> None:
        self._study, self._inputs, self._runs, self._prior = study, inputs, runs, prior
        self._layouts, self._run_layouts = store.outputs, store.meta.outputs
        self._calibration, all_z = calibration, calibration.z
        self._seed = [store.meta.seed, _STREAM, len(runs.x), len(runs.failed_x)]
        self._rng = np.random.default_rng(self._seed)
        elements = sum(layout.size for layout in self._layouts.values())
        most = len(all_z) if prior.is_learnt.all() else _MAX_DRAWS
        count = min(max(_MAX_VALUES // elements, _MIN_DRAWS), most)
        # The posterior's draws that are used, and their scores in another use.
        self._rows = np.linspace(0, len(all_z) - 1, count).astype(int)
        self._z = prior.in_another_use(all_z[self._rows], self._rng)
        self._predictions: dict[str, TestedPrediction | None] = {}

    @cached_property
    def probabilities(self) -> dict[str, Probability]:
        found, error, draws = {}, self._calibration.accuracy.error, len(self._calibration.z)
        for name in self._read:
            with suppress(InputError):
                limit = self._study.probabilities[name]
                found[name] = self._events.probability(limit, error, draws, self._rng)
        return found

    def next_points(self, tolerance: float, count: int) -> Floats:
        """Return the scores of at most `count` runs, if any probability is not yet confirmed."""
        runs, z, rng = self._runs, self._z, np.random.default_rng([*self._seed, 1])
        unsure = [k for k, one in self.probabilities.items() if not one.is_confirmed(tolerance)]
        if not unsure:
            return z[:0]
        doubt = self._events.doubt([self._study.probabilities[name] for name in unsure], rng)
        read = dict.fromkeys(output for name in unsure for output in self._read[name])
        emulators = [one.predictor.emulator for one in map(self._predict, read) if one]
        tried = np.vstack([runs.x, runs.failed_x])[:, : self._prior.d]
        # A noisy simulator tells more each time that it is run at the same point.
        tried = tried[:0] if runs.is_noisy else tried
        may_work = self._events.crash < _MAX_CRASH_PROBABILITY
        return prediction_points(
            self._prior, z[may_work], doubt[may_work], emulators, tried, count, rng
        )

    def add(
        self, observed: Mapping[str, Observed], found: Findings, datasets: Mapping[str, xr.Dataset]
    ) -> dict[str, xr.Dataset]:
        """Complete the findings, and return each output's dataset with its predictions added."""
        calibration, rng, rows, count = self._calibration, self._rng, self._rows, len(self._rows)
        measured_use = calibration.z[rows[:: -(-count // _DRAWS_FOR_FIGURES)]]
        noises = dict(zip(observed, calibration.noises, strict=True))
        misfits = dict(zip(observed, calibration.discrepancies, strict=True))
        results, candidates, learnt_z = dict(datasets), [], self._z[:, self._prior.is_learnt]
        for name in self._layouts:
            if (tested := self._predict(name)) is None:
                continue
            values = tested.prediction.with_errors(rng)
            found.output_errors[name] = tested.error_share
            variables = self._statistics(name, values)
            noise = np.full(values.shape[1], self._assumed_noise(name))
            if one := observed.get(name):
                factors = np.ones(count) if (draws := noises[name]) is None else draws[rows]
                fitted = values if one.has_repeats else tested.predictor.at(measured_use).values
                deviations = _deviation(values, one.noise.at(values), factors, misfits[name])
                new = values + deviations * rng.standard_normal((count, 1))
                variables |= {"measurement_quantiles": self._quantiles(name, new)}
                variables |= self._before(name) | _fit(one, fitted, factors)
                noise = np.median(deviations, axis=0)
            results[name] = results.get(name, xr.Dataset()).assign(variables)
            layout, cases = self._run_layouts[name], list(self._study.cases)
            candidates += worth_measuring(
                name, layout, cases, one, values, noise, learnt_z, found.learnt, rng
            )
        found.next_measurements, found.has_predictions = best_first(candidates), True
        return results

    @cached_property
    def _read(self) -> dict[str, list[str]]:
        """The outputs that each limit depends on."""
        read = {}
        for name, limit in self._study.probabilities.items():
            # The question of the probabilities before the data says what is wrong with a limit.
            with suppress(InputError):
                read[name] = outputs_read(limit, self._inputs, self._layouts, self._runs)
        return read

    @cached_property
    def _events(self) -> PosteriorEvents:
        names = [name for read in self._read.values() for name in read]
        predictions = {name: one for name in names if (one := self._predict(name))}
        return PosteriorEvents(
            self._inputs, self._layouts, self._runs, self._prior, self._z, predictions
        )

    def _predict(self, name: str) -> TestedPrediction | None:
        if name not in self._predictions:
            self._predictions[name] = None
            with suppress(np.linalg.LinAlgError):
                self._predictions[name] = self._tested_prediction(name)
        return self._predictions[name]

    def _tested_prediction(self, name: str) -> TestedPrediction | None:
        runs, prior = self._runs, self._prior
        if (predictor := self._predictor(name, self._z)) is None:
            return None
        # If every input is learnt, the posterior's own runs are drawn as the predictions are.
        kinds = [runs.is_for_prediction, runs.is_for_posterior & prior.is_learnt.all()]
        tested = predictor.tested_at(self._z, [np.flatnonzero(kind) for kind in kinds])
        values = tested.prediction.values
        # If every likely combination of discrete inputs has been run, nothing is left to predict.
        may_all_be_run = prior.is_discrete.all() and not runs.is_noisy
        if may_all_be_run and not is_new(prior.x(self._z), runs.x[:, : prior.d]).any():
            tested = replace(tested, earlier_values=values, excess=1.0, is_tested=True)
        return tested if np.isfinite(values).all() else None

    def _predictor(self, name: str, z: Floats) -> Predictor | None:
        runs = self._runs
        if np.isfinite(runs.y[name]).all(axis=1).sum() < MIN_RUNS:
            return None
        return Predictor(
            self._prior, z, runs.x, runs.y[name], runs.is_for_prediction, runs.is_noisy
        )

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
        z = self._prior.draw(count, self._rng)
        with suppress(np.linalg.LinAlgError):
            predictor = self._predictor(name, z)
            if predictor and np.isfinite(values := predictor.at(z).values).all():
                return {"prior_quantiles": self._quantiles(name, values)}
        return {}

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
