"""The designs' defining properties, computed without the package."""

from collections import Counter

import numpy as np
from scipy.spatial.distance import pdist


def is_latin(x):
    return bool(np.all(np.sort(np.floor(x * len(x)), axis=0) == np.arange(len(x))[:, None]))


def is_block_latin(x, size):
    whole = len(x) // size * size
    return whole == 0 or (
        all(map(is_latin, np.split(x[:whole], whole // size))) and is_block_latin(x, 2 * size)
    )


def is_open(x):
    return bool(np.all((x > 0) & (x < 1)))


def cell_counts(x, cells):
    """The points in each occupied cell of a grid with `cells` a side."""
    return list(Counter(map(tuple, np.floor(x * cells))).values())


def phi(x):
    return np.sum(pdist(x) ** -10.0) ** 0.1
