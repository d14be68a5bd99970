"""One check of the calibration: sample the posterior, describe it, and choose the next runs."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from prefect_uq.analysis.fingerprints import fingerprint
from prefect_uq.arrays import Floats
from prefect_uq.errors import InputError, choices
from prefect_uq.inference.calibration import BATCH, Calibration, TooFewRuns, calibrate
from prefect_uq.inference.data import Measurements, Runs
from prefect_uq.inference.findings import findings
from prefect_uq.inference.prior import Prior
from prefect_uq.observations.keeping import observed_outputs
from prefect_uq.observations.placing import Observed
from prefect_uq.questions.calibration import stop, stored
from prefect_uq.questions.calibration.after_data import AfterData
from prefect_uq.questions.calibration.runs import (
    POSTERIOR,
    PREDICTION,
    CalibrationRuns,
    has_purpose,
)
from prefect_uq.questions.calibration.stored import Findings, StoredCalibration
from prefect_uq.questions.protocol import AimedPoints, CheckContext
from prefect_uq.store.metadata import Reason
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.model import Study
from prefect_uq.study.observations import noise_name

# A batch adds about this share to the finished runs, once that is more than the smallest batch.
_BATCH_SHARE = 1 / 12
_MAX_BATCH = 256
# At most about this many runs are made to test the probabilities after the data.
_MAX_PREDICTION_RUNS = 64
# An efficiency is given for measurements of at least this many different elements.
_MIN_ELEMENTS_FOR_EFFICIENCY = 4


def batch_size(done: int, workers: int | None) -> int:
    """Return a multiple of the workers, unless that would more than double the finished runs."""
    wanted, workers = max(BATCH, done * _BATCH_SHARE), workers or 1
    return min(workers * max(round(wanted / workers), 1), max(done, BATCH), _MAX_BATCH)


class CalibrationCheck:
    """`settings` is the digest of all that the result depends on, except for the runs."""

    def __init__(self, study: Study, inputs: Inputs, store: Store, settings: str) -> None:
        self._study, self._inputs, self._store = study, inputs, store
        learnt = study.calibration.inputs or inputs.names
        self._prior = Prior(inputs.scores, inputs.x, np.isin(inputs.names, learnt))
        self._runs = CalibrationRuns(store, inputs)
        self._found = Findings(settings=settings, runs=len(self._runs.x))
        self._earlier = StoredCalibration.read(store)
        self._prediction_runs_left = self._count_prediction_runs()

    def result(self, context: CheckContext) -> StoredCalibration:
        try:
            observed = self._observed()
        except InputError as error:
            return self._without_posterior(stop.UNFIT_MEASUREMENTS, str(error))
        self._found.measured = {name: _measured(one) for name, one in observed.items()}
        runs, targets = self._runs, self._study.stop
        simulated = {name: one.simulated(runs.y[name]) for name, one in observed.items()}
        batch = batch_size(self._store.count(DONE), context.workers)
        try:
            calibration = calibrate(
                self._prior,
                Runs(runs.x, list(simulated.values()), runs.failed_x, runs.is_noisy),
                [_measurements(one) for one in observed.values()],
                targets.posterior_error,
                batch,
                self._store.meta.seed,
            )
        except TooFewRuns:
            return self._without_posterior(stop.TOO_FEW_RUNS)
        except np.linalg.LinAlgError:
            return self._without_posterior(stop.NO_EMULATOR)
        if not np.isfinite(calibration.accuracy.error):
            return self._without_posterior(stop.NO_EMULATOR)
        result = StoredCalibration(
            self._found,
            self._history(calibration.accuracy.error),
            self._next_runs(calibration.next_z, POSTERIOR),
            self._draws(calibration, observed),
        )
        best = {name: values[calibration.best_run] for name, values in simulated.items()}
        outputs = {name: _measurement_dataset(one, best[name]) for name, one in observed.items()}
        is_stalled = result.next_runs and targets.on_stall
        if is_stalled and (reason := stop.stall_reason(result, self._store, runs.is_noisy)):
            self._found.stall_code, result.next_runs = reason.code, None
        with threadpool_limits(1), np.errstate(all="ignore"):
            self._describe(calibration, observed, best)
            if result.next_runs is None or context.is_last:
                after = AfterData(
                    self._study, self._store, self._inputs, runs, self._prior, calibration
                )
                self._found.probabilities = after.probabilities
                tolerance = targets.posterior_error
                is_sure = stop.has_converged(self._found.accuracy, tolerance or 0)
                if tolerance and is_sure and self._prediction_runs_left > 0:
                    z = after.next_points(tolerance, batch)
                    result.next_runs = self._next_runs(z, PREDICTION)
                # Predictions need an emulator of every output, so they wait for the last check.
                if result.next_runs is None or context.is_last:
                    outputs = after.add(observed, self._found, outputs)
        result.outputs = outputs
        return result

    def _count_prediction_runs(self) -> int:
        """Return how many more runs may test these limits, with these measurements."""
        store, found = self._store, self._found
        limits = [store.meta.study["probabilities"], self._study.stop.posterior_error]
        found.limit_settings = fingerprint([found.settings, *limits], [])
        ended = store.aimed.first + np.flatnonzero(store.aimed.status >= DONE)
        made = found.earlier_prediction_runs = int(has_purpose(store, ended, PREDICTION).sum())
        if self._earlier and self._earlier.findings.limit_settings == found.limit_settings:
            found.earlier_prediction_runs = self._earlier.findings.earlier_prediction_runs
        return _MAX_PREDICTION_RUNS - (made - found.earlier_prediction_runs)

    def _observed(self) -> dict[str, Observed]:
        meta = self._store.meta
        for name in (name for name in self._study.observations if name not in meta.outputs):
            hint = choices(name, meta.outputs, "outputs")
            raise InputError(f"observations.{name}: {name!r} is not an output. {hint}")
        return observed_outputs(self._study, meta.observations or {}, meta.outputs)

    def _without_posterior(self, reason: Reason, detail: str = "") -> StoredCalibration:
        self._found.stall_code, self._found.stall_detail = reason.code, detail
        return StoredCalibration(self._found, self._history(np.nan))

    def _history(self, error: float) -> tuple[Floats, Floats]:
        """Add this check to the earlier ones that had the same measurements and fewer runs."""
        done, earlier = self._store.count(DONE), self._earlier
        is_same = earlier and earlier.findings.settings == self._found.settings
        runs, errors = earlier.history if earlier and is_same else (np.zeros(0), np.zeros(0))
        return np.r_[runs[runs < done], done], np.r_[errors[runs < done], error]

    def _next_runs(self, z: Floats, purpose: str) -> AimedPoints | None:
        unit = self._prior.unit(z)
        x = self._inputs.x(unit)
        if not len(x) or not (kept := self._inputs.allows(x)).any():
            return None
        self._found.next_purpose = purpose
        return AimedPoints(unit[kept], x[kept], [purpose] * int(kept.sum()))

    def _draws(self, calibration: Calibration, outputs: Mapping[str, object]) -> dict[str, Floats]:
        x, names = self._prior.x(calibration.z), self._inputs.names
        noises = zip(outputs, calibration.noises, strict=True)
        return {names[k]: x[:, k] for k in np.flatnonzero(self._prior.is_learnt)} | {
            noise_name(name): draws for name, draws in noises if draws is not None
        }

    def _describe(
        self, calibration: Calibration, observed: Mapping[str, Observed], best: Mapping[str, Floats]
    ) -> None:
        """Fill in what the draws say of the inputs, and how well the measurements are fitted."""
        found, names, accuracy = self._found, self._inputs.names, calibration.accuracy
        shape = findings(self._prior, calibration.z, calibration.least_squares_z)
        found.accuracy = stored.Accuracy(error=accuracy.error, **vars(accuracy))
        found.learnt = [names[k] for k in np.flatnonzero(self._prior.is_learnt)]
        found.uninformed = [names[k] for k in shape.uninformed]
        found.edges = {names[k]: end for k, end in shape.edges.items()}
        found.combinations = [
            stored.Combination(
                inputs=[names[k] for k in one.columns],
                conditional_share=one.conditional_share,
                correlation=one.correlation,
            )
            for one in shape.combinations
        ]
        separating = shape.separating or [names.index(name) for name in found.learnt]
        found.modes = [
            stored.Mode(
                weight=one.weight, inputs={names[k]: list(one.quantiles[:, k]) for k in separating}
            )
            for one in shape.modes
        ]
        for name, misfit in zip(observed, calibration.discrepancies, strict=True):
            if misfit:
                found.measured[name].misfit = stored.Misfit(
                    times_noise=None if observed[name].noise.prior else misfit.spread,
                    correlation=misfit.correlation,
                    effective_count=misfit.effective_count,
                )
        found.best_run = stored.BestRun(
            sample=int(self._runs.samples[calibration.best_run]),
            x=self._runs.x[calibration.best_run].tolist(),
            residuals={name: _residuals(one, best[name]) for name, one in observed.items()},
        )


def _measurements(one: Observed) -> Measurements:
    noise = one.noise
    return Measurements(
        one.values,
        noise.scale,
        noise.prior,
        one.elements,
        one.series,
        one.coordinates,
        uses=one.uses,
        is_relative=one.is_relative,
    )


def _measured(one: Observed) -> stored.Measured:
    return stored.Measured(
        count=len(one.values),
        description=one.description,
        notes=one.notes,
        has_repeats=one.has_repeats,
    )


def _residuals(one: Observed, simulated: Floats) -> stored.Residuals:
    squares, variance = float(np.mean((one.values - simulated) ** 2)), one.values.var()
    is_curve = one.elements.max() + 1 >= _MIN_ELEMENTS_FOR_EFFICIENCY and variance > 0
    return stored.Residuals(
        rms=np.sqrt(squares), efficiency=1 - squares / variance if is_curve else None
    )


def _measurement_dataset(one: Observed, best: Floats) -> xr.Dataset:
    columns = {
        "measured": one.values,
        "measured_at": one.coordinates,
        "measured_curve": one.curves,
        "best_run": best,
    }
    return xr.Dataset({name: (stored.MEASURED, values) for name, values in columns.items()})
