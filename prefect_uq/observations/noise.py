"""The standard deviation of each measurement, or the prior of one that is to be learnt."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from prefect_uq.arrays import Floats
from prefect_uq.errors import InputError, count
from prefect_uq.study.observations import Observation

# A noise that the study says nothing of has a log-uniform prior, from this multiple of the
# measurements' standard deviation...
_LEAST_NOISE = 1e-3
# ...to this multiple.
_MOST_NOISE = 10.0
# Equal measurements are taken to have a standard deviation of this share of their size.
_SPREAD_OF_EQUAL_VALUES = 0.1
# A percentage is remarked on if the values change sign, and one lies within this share of their
# typical size from zero.
_NEAR_ZERO = 0.1


class Noise(NamedTuple):
    """A measurement's standard deviation is its `scale`, times a learnt factor if there is one."""

    scale: Floats
    # The quantile function of that factor's prior.
    prior: Callable[[Floats], Floats] | None
    # A sentence on what the noise is.
    description: str
    notes: list[str]
    # If the noise is a share of the value: that share, and the least noise.
    proportional: tuple[float, float] | None = None

    def at(self, values: Floats) -> Floats:
        """Return the `scale` that further measurements with these values would have."""
        if self.proportional:
            share, least = self.proportional
            return np.maximum(share * np.abs(values), least)
        return np.full(values.shape, np.median(self.scale))


def noise_of(entry: Observation, values: Floats, given: Floats, factor: float, units: str) -> Noise:
    """Return the noise of measured `values`, for which `given` has any listed deviations.

    Both are in the output's `units`. The entry's numbers are in the measurements' own unit, which
    `factor` converts.
    """
    least, unit = (entry.min_noise or 0) * factor, f" {units}".rstrip()
    if entry.learns_noise:
        return _learnt(entry, values, factor, unit)
    if entry.noise_share:
        return _percentage(entry, values, least, unit)
    if isinstance(entry.noise, int | float):
        size = entry.noise * factor
        return Noise(np.full(len(values), size), None, f"The noise is {size:.4g}{unit}.", [])
    scale = np.maximum(given, least)
    span = f"from {scale.min():.4g} to " * bool(np.ptp(scale)) + f"{scale.max():.4g}{unit}"
    return Noise(scale, None, f"The noise is {span}.", [])


def _learnt(entry: Observation, values: Floats, factor: float, unit: str) -> Noise:
    ones = np.ones(len(values))
    if prior := entry.noise_prior:
        return Noise(ones, lambda unit: factor * prior.quantile(unit), "The noise is learnt.", [])
    is_equal = np.ptp(values) == 0
    spread = (_SPREAD_OF_EQUAL_VALUES * abs(values[0]) or 1) if is_equal else values.std()
    low, high = _LEAST_NOISE * spread, _MOST_NOISE * spread
    note = (
        f"No noise is given, so it is taken to be equal for all measurements, and beforehand to "
        f"lie anywhere from {low:.2g} to {high:.2g}{unit} on a logarithmic scale. `noise` "
        "sets it."
    )
    return Noise(ones, stats.loguniform(low, high).ppf, "The noise is learnt.", [note])


def _percentage(entry: Observation, values: Floats, least: float, unit: str) -> Noise:
    share, sizes, notes = entry.noise_share or 0, np.abs(values), []
    scale, changes_sign = share * sizes, values.min() < 0 < values.max()
    if not least and not sizes.any():
        raise InputError(f"{entry.noise} of 0 is no noise. Give noise as a number.")
    if not least and (zeros := int((sizes == 0).sum())):
        least = scale[sizes > 0].min()
        notes.append(
            f"{entry.noise} of 0 is no noise, so {count(zeros, 'zero')} got that of the smallest "
            f"other value, {least:.3g}{unit}. min_noise sets it."
        )
    elif not least and changes_sign and sizes.min() < _NEAR_ZERO * np.median(sizes):
        notes.append(
            f"The values pass through zero, where {entry.noise} is a noise of only "
            f"{scale.min():.2g}{unit}, so those decide the fit. min_noise sets a floor."
        )
    floor = f", and at least {least:.3g}{unit}" if entry.min_noise else ""
    description = f"The noise is {entry.noise} of each measured value{floor}."
    return Noise(np.maximum(scale, least), None, description, notes, (share, least))
