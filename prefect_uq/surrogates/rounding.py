"""Telling real variation in an output from floating-point rounding error."""

import numpy as np

from prefect_uq.arrays import Bools, Floats

# The relative rounding error that a few dozen arithmetic operations can leave.
_ROUNDING = 64 * np.finfo(float).eps
# The largest rounding error that is left when numbers of up to about a million cancel.
_MAX_REMAINDER = 1e-9
# What cancellation leaves has at most this many significant bits. An ordinary result has 53 in
# double precision, and 24 in single precision.
_MAX_REMAINDER_BITS = 18
# What cancellation leaves is exactly zero in at least this share of the runs.
_MIN_ZERO_SHARE = 0.1
# With fewer runs than this, no output is judged to be the remainder of a cancellation.
_MIN_RUNS = 8


def varying(y: Floats) -> Bools:
    """Tell which columns of y (n, m) differ between runs by more than rounding.

    A column that should be exactly zero can pick up rounding error from the other columns. So each
    column's range is compared with the largest range of any column, as well as with its own size.
    """
    spans = np.ptp(y, axis=0)
    if is_remainder(y):
        return np.zeros(len(spans), bool)
    return spans > _ROUNDING * np.maximum(np.abs(y).max(axis=0), spans.max())


def is_remainder(y: Floats) -> bool:
    """Tell whether an output is only the rounding error of a difference that should be zero.

    Small values alone do not show that, since the output may be in large units. The values must
    also have few significant bits. Scaling or printing destroys that sign, so it is also enough
    that they are often exactly zero and are otherwise both positive and negative.
    """
    if len(y) < _MIN_RUNS or not 0 < np.abs(y).max() < _MAX_REMAINDER:
        return False
    shifted = np.frexp(y[y != 0])[0] * 2**_MAX_REMAINDER_BITS
    few_bits = np.mean(shifted == np.round(shifted)) > 0.5
    around_zero = (y == 0).mean(axis=0) >= _MIN_ZERO_SHARE
    around_zero &= (y.min(axis=0) < 0) == (y.max(axis=0) > 0)
    return bool(few_bits or around_zero.all())
