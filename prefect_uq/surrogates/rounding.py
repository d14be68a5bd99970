"""Telling an output that varies from one that only rounding moves."""

import numpy as np

from prefect_uq.arrays import Bools, Floats

# The error that a few dozen operations leave, relative to the numbers that went into them.
_ROUNDING = 64 * np.finfo(float).eps
# What is left when numbers of up to about a million cancel.
_LARGEST_REMAINDER = 1e-9
# A computed double has 53 significant bits, and a single 24. A remainder has far fewer.
_MOST_REMAINDER_BITS = 18
_LEAST_EXACT_SHARE = 0.1
_FEWEST_RUNS = 8


def varying(y: Floats) -> Bools:
    """Tell which columns of y (n, m) differ between runs by more than rounding.

    An element that is zero on paper holds the rounding of the others, and is measured against them.
    """
    spans = np.ptp(y, axis=0)
    if is_remainder(y):
        return np.zeros(len(spans), bool)
    return spans > _ROUNDING * np.maximum(np.abs(y).max(axis=0), spans.max())


def is_remainder(y: Floats) -> bool:
    """Tell whether an output is what rounding leaves of a difference that is zero on paper.

    Being small is not enough, since its units may be. A remainder also has few significant bits,
    or, if it was scaled or printed since, lies on both sides of zero and often hits it exactly.
    """
    if len(y) < _FEWEST_RUNS or not 0 < np.abs(y).max() < _LARGEST_REMAINDER:
        return False
    shifted = np.frexp(y[y != 0])[0] * 2**_MOST_REMAINDER_BITS
    few_bits = np.mean(shifted == np.round(shifted)) > 0.5
    around_zero = (y == 0).mean(axis=0) >= _LEAST_EXACT_SHARE
    around_zero &= (y.min(axis=0) < 0) == (y.max(axis=0) > 0)
    return bool(few_bits or around_zero.all())
