"""Judging a surrogate under a revised distribution, by runs that were drawn from earlier ones.

This is importance sampling from a mixture. All runs together lie more densely in some places than
the new distribution would put them, so each is weighted down to the density of the thinnest place.
A widened range is thinnest in its new part, where only new runs lie, so old runs alone count for
nothing. Inside a narrowed range they count in full.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.stats import qmc

from prefect_uq.arrays import Floats
from prefect_uq.study.inputs import Inputs

# The thinnest place is that of this probability. A smaller one is no likelier to be met by a fresh
# campaign's first runs.
_THINNEST_SHARE = 0.03
_PROBE_POINTS = 2048
# Keeps a ratio of densities finite.
_LARGEST_LOG = 200.0


def weights_after_revision(
    inputs: Inputs, earlier: Sequence[Mapping[str, Any]], fresh_draws: float, x: Floats
) -> Floats:
    """Return the weight, up to 1, of runs at `x`.

    `earlier` has the "inputs" and "correlation" of each earlier design, with the "draws" from it.
    """
    sources = [
        (Inputs.of_specs(item["inputs"], item["correlation"]), item["draws"]) for item in earlier
    ]

    def density(x: Floats) -> Floats:
        """How many draws from the current distribution would lie as densely as all runs do."""
        now, total = inputs.log_density(x), np.full(len(x), float(fresh_draws))
        for source, draws in sources:
            with np.errstate(invalid="ignore"):
                log_ratio = source.log_density(source.recoded(x, inputs)) - now
            total += draws * np.exp(np.minimum(np.nan_to_num(log_ratio, nan=-np.inf), _LARGEST_LOG))
        return total

    probe = inputs.x(inputs.dependent(qmc.Sobol(inputs.d, rng=0).random(_PROBE_POINTS)))
    thinnest, at_runs = np.quantile(density(probe), _THINNEST_SHARE), density(x)
    return np.minimum(np.divide(thinnest, at_runs, out=np.zeros(len(x)), where=at_runs > 0), 1)
