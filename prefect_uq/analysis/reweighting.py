"""Validating a surrogate under a revised distribution, with runs drawn from earlier ones.

This is importance sampling from a mixture. Compared with the new distribution, the runs lie densely
in some places and sparsely in others. Each run is weighted down until all places are as sparse as
the sparsest. After a range is widened, its new part is the sparsest, so the old runs have no weight
until new runs lie there. After a range is narrowed, the old runs inside it keep their full weight.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.stats import qmc

from prefect_uq.arrays import Floats
from prefect_uq.study.inputs import Inputs

# The sparsest density is taken as this quantile of the density, not its minimum. A fresh campaign's
# first runs would probably miss a smaller region too.
_SPARSEST_QUANTILE = 0.03
# How many points that quantile is estimated from.
_PROBE_POINTS = 2048
# The logarithm of a ratio of densities is capped at this, to keep the ratio finite.
_LARGEST_LOG = 200.0


def weights_after_revision(
    inputs: Inputs, earlier: Sequence[Mapping[str, Any]], fresh_draws: float, x: Floats
) -> Floats:
    """Return the weight, up to 1, that runs at `x` have in measuring a surrogate's error.

    The inputs' distribution has been revised, so the runs come from a mixture. `earlier` has the
    "inputs", "correlation" and any "constraints" of each earlier distribution, with the number of
    "draws" from it, and `fresh_draws` come from the current one. Runs are weighted down where the
    mixture puts them more densely than elsewhere, relative to the current distribution.
    """
    sources = [
        (Inputs.of_specs(one["inputs"], one["correlation"], one.get("constraints")), one["draws"])
        for one in earlier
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
    sparsest, at_runs = np.quantile(density(probe), _SPARSEST_QUANTILE), density(x)
    return np.minimum(np.divide(sparsest, at_runs, out=np.zeros(len(x)), where=at_runs > 0), 1)
