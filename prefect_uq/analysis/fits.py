"""Fitting one output's surrogate, in the same way during a campaign and when reading it later."""

from dataclasses import dataclass, replace
from hashlib import sha256
from weakref import WeakValueDictionary

import numpy as np

from prefect_uq.analysis.training import Training
from prefect_uq.arrays import Ints
from prefect_uq.sensitivity.integrate import BaseMatrices
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.settings import SurrogateSettings
from prefect_uq.surrogates.base import FitError
from prefect_uq.surrogates.envelope import envelope
from prefect_uq.surrogates.noise import SAME_RESULT
from prefect_uq.surrogates.rounding import varying
from prefect_uq.surrogates.selection import Tuning
from prefect_uq.surrogates.surrogate import Surrogate, fit_surrogate


@dataclass(frozen=True)
class OutputFit:
    """The surrogate of one output, and the runs that it has learnt from."""

    surrogate: Surrogate
    training: Training


# The fits that this process still holds, by a digest of all that determines them. A campaign holds
# those of its last check, so its report and its result need not make them again.
_HELD_FITS: WeakValueDictionary[bytes, OutputFit] = WeakValueDictionary()


def _key(tuned: str, training: Training, base_matrices: BaseMatrices) -> bytes:
    """Digest the tuned settings and the runs. The integration points stand for the inputs' laws."""
    digest = sha256(repr((tuned, list(training.y))).encode())
    arrays = (training.samples, training.x, training.folds, training.weights, training.is_outside)
    for array in (*arrays, *training.y.values(), base_matrices.stage(0)[0]):
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()


def fit_output(
    settings: SurrogateSettings,
    inputs: Inputs,
    base_matrices: BaseMatrices,
    training: Training,
    tuned: str | None,
    *,
    retune: bool = True,
    is_last: bool = False,
) -> OutputFit:
    """Fit the surrogate of `training`'s one output.

    `tuned` is the JSON of hyperparameters stored by the previous fit, which are tuned again only
    with `retune`. `is_last` says that the budget allows no further runs. Runs outside the inputs'
    distribution are used only if they lower the held-out error.
    """
    (name,), earlier = training.y, Tuning.from_json(tuned) if tuned else None
    if not training.weights.any():
        raise FitError("none of the runs can judge it, as they do not follow the distributions")
    if joined := _from_each_case(settings, inputs, base_matrices, training):
        return OutputFit(joined, training)
    if tuned and earlier and not retune:
        held = _HELD_FITS.get(_key(tuned, training, base_matrices))
        if held and (earlier.method, earlier.smoothing) == (settings.method, settings.smoothing):
            return held
    if earlier and is_last:
        earlier = earlier.for_the_last_check(len(training.x))
    choices = {True: training}
    inside = training.take(~training.is_outside)
    if training.is_outside.any() and len(inside.x) > 1 and varying(inside.y[name]).any():
        choices[False] = inside
    # If the runs are those of the previous fit, keep its choice of whether to use the outside ones.
    last = choices.get(earlier.uses_outside) if earlier else None
    if earlier and last and (not retune or earlier.runs == len(last.x)):
        choices = {earlier.uses_outside: last}
    fits, failure = [], None
    for uses_outside, runs in choices.items():
        try:
            surrogate = fit_surrogate(
                inputs.space,
                runs.of(name),
                settings.method,
                settings.smoothing,
                probe=base_matrices.stage(0)[0],
                earlier=earlier if earlier and earlier.uses_outside == uses_outside else None,
                retune=retune,
            )
        except FitError as error:
            failure = error
            continue
        tuning = surrogate.tuning and replace(surrogate.tuning, uses_outside=uses_outside)
        fits.append(OutputFit(replace(surrogate, tuning=tuning), runs))
    if failure and not fits:
        raise failure
    best = min(fits, key=lambda fit: fit.surrogate.cv_error)
    if best.surrogate.tuning:
        _HELD_FITS[_key(best.surrogate.tuning.to_json(), training, base_matrices)] = best
    return best


def _from_each_case(
    settings: SurrogateSettings, inputs: Inputs, base_matrices: BaseMatrices, training: Training
) -> Surrogate | None:
    """Return the surrogate of an extreme over the cases as the envelope of theirs, if it can be.

    It cannot for an array, or with noise, since the mean of the greatest exceeds the greatest mean.
    """
    (name,), extreme = training.y, training.extreme
    if not extreme or name not in extreme.by_case or inputs.seeds:
        return None
    rows, parts, constants = np.isin(extreme.samples, training.samples), [], []
    for values, tuned in extreme.by_case[name]:
        own = replace(training, y={name: values[rows]}, extreme=None)
        if not varying(own.y[name]).any():
            constants.append(own.y[name][0].item())
            continue
        found = fit_output(settings, inputs, base_matrices, own, tuned, retune=False)
        part, used = found.surrogate, found.training
        has_noise = np.ptp(part.deviations - part.deviations[_firsts(part.point_of)]) > SAME_RESULT
        if has_noise or len(used.x) < len(own.x):
            return None
        parts.append(part)
    return envelope(parts, constants, training.y[name], extreme.choose) if parts else None


def _firsts(point_of: Ints) -> Ints:
    """Return for each run the first run with the same inputs."""
    return np.unique(point_of, return_index=True)[1][point_of]
