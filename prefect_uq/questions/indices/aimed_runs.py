"""Testing an output's results against the runs that were aimed at a limit or a posterior.

Those runs do not train the shared surrogate, so they can show what the design has missed. A run at
the independent normal scores u stands for the half-space beyond it, of probability p = Φ(−|u|). If
the surrogate misses it by e, that region holds a variance of about p e² which the results lack. So
a miss far out in a tail, where any surrogate extrapolates, counts for little.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from prefect_uq.analysis.training import x_with_held
from prefect_uq.arrays import TINY, Floats, Ints
from prefect_uq.questions.indices.findings import Findings
from prefect_uq.questions.indices.statistics import QUANTILES, Statistics
from prefect_uq.store.runs import DONE
from prefect_uq.store.store import Store
from prefect_uq.study.inputs import Inputs
from prefect_uq.surrogates.rounding import varying
from prefect_uq.surrogates.surrogate import Surrogate

# A run contradicts a surrogate if it is missed by this many times the largest held-out residual...
_RESIDUAL_FACTOR = 4
# ...and the variance that it stands for is above this share of the output's.
_MIN_VARIANCE_SHARE = 0.01
# A region that n random runs have all missed has a probability below this number divided by n.
_RULE_OF_THREE = 3
# The half-space is only a part of the region, the more so if the run lies out in inputs that do not
# matter. So its probability is multiplied by this.
_REGION_FACTOR = 30
# At most this many of the contradicting runs are named.
_MAX_NAMED = 10


@dataclass(frozen=True)
class Contradiction:
    """The runs that contradict an output's results, the weightiest first."""

    samples: Ints
    # How probable the region that each run stands for may be.
    probabilities: Floats
    # The runs' results, and how far they lie from their predictions, each (runs, elements).
    y: Floats
    misses: Floats

    def applied_to(self, found: Findings) -> Findings:
        """Widen every interval by what these runs show to be missing, and note them."""
        p, before = self.probabilities[:, None], found.statistics
        # This is in units of the largest miss, so that squares cannot overflow.
        size = np.abs(self.misses).max()
        misses, std = np.abs(self.misses) / size, before.std / size
        predicted = np.abs(self.y - self.misses - before.mean[0]) / size
        variance = (p * misses * (misses + 2 * predicted)).max(axis=0)
        shift = (p * misses).max(axis=0) * size
        signs = np.array([[0], [-1], [1]])
        statistics = Statistics(
            before.mean + signs * shift,
            size * np.sqrt(np.maximum(std**2 + signs * variance, 0)),
            self._widened_quantiles(before.quantiles, shift),
        )
        share = variance.sum() / (variance.sum() + (std[0] ** 2).sum() + TINY)
        indices = found.indices and found.indices.widened(lambda value: share)
        return replace(found, statistics=statistics, indices=indices).noting(
            contradicting_runs=self.samples[:_MAX_NAMED].tolist(),
            contradicted_probability=float(p.max()),
        )

    def _widened_quantiles(self, quantiles: Floats, shift: Floats) -> Floats:
        """Extend each interval to the runs whose regions are probable enough to hold its level."""
        levels, p = np.array(QUANTILES)[:, None, None], self.probabilities[:, None]
        lowest = np.where(p > levels, self.y, np.inf).min(axis=1)
        highest = np.where(p > 1 - levels, self.y, -np.inf).max(axis=1)
        value, low, high = quantiles
        return np.stack([value, np.minimum(low - shift, lowest), np.maximum(high + shift, highest)])


class AimedRuns:
    """A copy of the finished aimed runs at inputs that can occur."""

    def __init__(self, store: Store, inputs: Inputs) -> None:
        samples = finished_aimed(store)
        self._inputs, self._x = inputs, x_with_held(store, inputs, samples)
        is_possible = inputs.can_give(self._x) if len(samples) else np.zeros(0, bool)
        self.samples, self._x = samples[is_possible], self._x[is_possible]
        self._y = {name: store.values(name, self.samples) for name in store.outputs}

    def against(self, output: str, y: Floats, surrogate: Surrogate | None) -> Contradiction | None:
        """Test an output's surrogate, or else its constant value in the training runs `y`."""
        is_known = np.isfinite(self._y[output]).all(axis=1)
        if not is_known.any() or len(y) < 2 or (surrogate is None and varying(y).any()):
            return None
        x, results = self._x[is_known], self._y[output][is_known]
        p = np.minimum(self._probabilities(x), _RULE_OF_THREE / len(y))
        misses = results - (
            surrogate.predict(self._inputs.space.from_values(x)) if surrogate else y[0]
        )
        if surrogate:
            squares = ((misses / surrogate.size) ** 2).sum(axis=1)
            usual = (surrogate.residuals**2).sum(axis=1).max()
            variance = surrogate.variance(surrogate.deviations).sum()
            is_far = squares > _RESIDUAL_FACTOR**2 * usual
            contradicts = is_far & (p * squares > _MIN_VARIANCE_SHARE * variance)
        else:
            contradicts = np.array([varying(np.vstack([y, row])).any() for row in results])
        if not contradicts.any():
            return None
        order = np.argsort(-np.sqrt(p) * np.abs(misses).max(axis=1), kind="stable")
        rows = order[contradicts[order]]
        regions = np.minimum(_REGION_FACTOR * p[rows], min(_RULE_OF_THREE / len(y), 1))
        return Contradiction(self.samples[is_known][rows], regions, results[rows], misses[rows])

    def _probabilities(self, x: Floats) -> Floats:
        """Return the probability of the half-space beyond each point."""
        inputs = self._inputs
        unit = inputs.unit(x[:, : inputs.d])
        for column, item in enumerate(inputs.sampled.values()):
            if item.categories:
                # Categories have no order, so one lies as far out as it is rare.
                unit[:, column] = np.minimum(item.law.pmf(x[:, column]), 0.5)
        u = inputs.scores.from_unit(unit)
        return ndtr(-np.linalg.norm(u, axis=1)) / inputs.allowed_share


def finished_aimed(store: Store) -> Ints:
    """Return the finished aimed samples, with those carried over from before a revision."""
    samples = np.concatenate([t.first + t.rows(DONE) for t in (store.carried, store.aimed)])
    return samples[store.is_aimed(samples)]
