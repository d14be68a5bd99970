"""Choosing an output's emulator by its leave-one-out error at the near runs.

The choice is made in three steps, each of which starts from the best so far: the scales of the
inputs and of the output, then the kernel, and then whether to tune on the near runs alone and let
the far ones count as noisy.
"""

from collections.abc import Iterator
from contextlib import suppress
from operator import attrgetter

import numpy as np

from prefect_uq.arrays import Floats, Ints
from prefect_uq.inference.emulator import Components, Emulator, NearFirst
from prefect_uq.surrogates.kriging.hyperparameters import Hyperparameters
from prefect_uq.surrogates.kriging.kernels import KERNELS
from prefect_uq.surrogates.kriging.likelihood import maximise_likelihood
from prefect_uq.surrogates.kriging.tuning import with_directions
from prefect_uq.surrogates.space import UNIT, Space

# An emulator needs at least this many runs.
MIN_RUNS = 4
# An emulator learns from at most this many runs, since each prediction costs their number squared.
_MAX_RUNS = 384
# If there are more, this share is taken evenly from the far runs, and the rest are the nearest.
_FAR_SHARE = 0.25
# Hyperparameters are tuned on at most this many of the nearest runs.
_MAX_TUNING_RUNS = 128
# The nearer half of the runs count as near, but at least this many plus one for each input...
_MIN_NEAR_RUNS = 12
# ...and at most this many.
_MAX_NEAR_RUNS = 96
# The optimiser's iterations for each choice of kernel and scales.
_ITERATIONS = 40
# The kernel with which the scales are compared.
_FIRST_KERNEL = "radial gaussian"
# The kernels that are then tried on the best scales.
_OTHER_KERNELS = ("radial matern52", "trended matern52", "product gaussian")
# The kernels that are tuned on the near runs alone.
_LOCAL_KERNELS = ("radial gaussian", "radial matern52")
# The noises of far runs that are tried with those, as shares of the runs' distances.
_FAR_NOISES = (0.003, 0.03, 0.3)
# A knee at this share of an element's least size makes its scale a logarithm.
_LOGARITHMIC_KNEE = 0.01
# The other knee that is tried lies at this share of the near runs' typical size.
_SOFT_KNEE = 0.25


def near_first(space: Space, points: Floats, y: Floats, units: Floats, order: Ints) -> NearFirst:
    """Return the runs that give the output `y`, in this `order` from the nearest."""
    order = order[np.isfinite(y[order]).all(axis=1)]
    if len(order) > _MAX_RUNS:
        far = int(_FAR_SHARE * _MAX_RUNS)
        nearest, others = np.split(order, [_MAX_RUNS - far])
        order = np.r_[nearest, others[np.linspace(0, len(others) - 1, far).astype(int)]]
    near = min(max(len(order) // 2, _MIN_NEAR_RUNS + space.d), _MAX_NEAR_RUNS, len(order))
    return NearFirst(space, points[order], y[order], units, near)


def best_emulator(runs: NearFirst) -> Emulator:
    """Return the emulator that best predicts the near runs when each is left out."""
    error = attrgetter("held_out_error")
    input_scales = [scale for scale in runs.space.scales if scale != UNIT]
    output_scales = [Components(runs, knees) for knees in _knees(runs)]
    if output_scales[0].is_constant:
        return Emulator(output_scales[0], _initial(runs, _FIRST_KERNEL, input_scales[0]))
    tried = [
        Emulator(components, _tuned(components, _FIRST_KERNEL, scale, _MAX_TUNING_RUNS))
        for components in output_scales
        for scale in input_scales
    ]
    best = min(tried, key=error)
    components, scale = best.components, best.hyperparameters.scale
    for kernel in _OTHER_KERNELS:
        tried.append(Emulator(components, _tuned(components, kernel, scale, _MAX_TUNING_RUNS)))
    if runs.space.d > 1:
        data = components.data.take(slice(_MAX_TUNING_RUNS))
        slanted = with_directions(data, best.hyperparameters, runs.points[: runs.near])
        tried.append(Emulator(components, slanted))
    if runs.near < len(runs.y):
        for kernel in _LOCAL_KERNELS:
            tuned = _tuned(components, kernel, scale, runs.near)
            for noise in _FAR_NOISES:
                # Hyperparameters that suit the near runs can be singular with all of them.
                with suppress(np.linalg.LinAlgError):
                    tried.append(Emulator(components, tuned, noise))
    return min(tried, key=error)


def _knees(runs: NearFirst) -> Iterator[Floats | None]:
    """Yield the knees of each scale of the output that is worth trying."""
    yield None
    sizes = np.abs(runs.y)
    if (np.abs(np.sign(runs.y).sum(axis=0)) == len(runs.y)).all():
        yield _LOGARITHMIC_KNEE * sizes.min(axis=0)
    if typical := np.sqrt(np.mean((sizes[: runs.near] / runs.units) ** 2)):
        yield _SOFT_KNEE * typical * runs.units


def _initial(runs: NearFirst, kernel: str, scale: int) -> Hyperparameters:
    return Hyperparameters.initial(KERNELS[kernel], runs.space.d, scale, None)


def _tuned(components: Components, kernel: str, scale: int, count: int) -> Hyperparameters:
    """Tune a kernel on the nearest `count` runs."""
    start = _initial(components.runs, kernel, scale)
    return maximise_likelihood(components.data.take(slice(count)), start, _ITERATIONS)
