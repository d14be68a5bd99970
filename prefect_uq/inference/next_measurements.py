"""How much a further measurement would narrow the inputs, on average over its possible results.

A measurement with the result y leaves an input the variance Var(z | y). Averaged over y, that is
less than Var(z) by the variance of E[z | y]. Each draw gives a possible result, and the conditional
mean is estimated by sorting the draws by their results into bins of equal size.
"""

import numpy as np

from prefect_uq.arrays import TINY, Floats

# The number of bins. They miss under 2% of the variance that a linear relation explains.
_BINS = 24


def narrowing(z: Floats, values: Floats, noise: Floats, rng: np.random.Generator) -> Floats:
    """Return the share (m, inputs) by which measuring each element would cut each input's spread.

    `z` (n, inputs) are draws of the learnt inputs' scores. `values` (n, m) are the elements at
    those draws, and `noise` (m,) is the standard deviation with which each would be measured.
    """
    count = len(z) // _BINS * _BINS
    z, values = z[:count], values[:count]
    standard = (z - z.mean(axis=0)) / (z.std(axis=0) + TINY)
    # Every element gets the same noise draws, so that chance does not reorder similar elements.
    normals, explained = rng.standard_normal(count), np.empty((values.shape[1], z.shape[1]))
    for element, (column, deviation) in enumerate(zip(values.T, noise, strict=True)):
        order = np.argsort(column + deviation * normals)
        means = standard[order].reshape(_BINS, -1, z.shape[1]).mean(axis=1)
        explained[element] = (means**2).mean(axis=0)
    # Unrelated draws would explain this share by chance.
    chance = (_BINS - 1) / count
    return 1 - np.sqrt(np.clip((1 - explained) / (1 - chance), 0, 1))
