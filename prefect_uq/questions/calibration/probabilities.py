"""The probability of violating a limit after the data, counted over the posterior's draws.

Its 95% interval adds three errors in quadrature, on the scale of the probability's normal score:
that of the count, that of the outputs' emulators, and that of the posterior itself. A posterior
whose quantiles are off by a share of its standard deviation moves that score by at most about as
much.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from prefect_uq.arrays import Floats
from prefect_uq.formulas import Logic
from prefect_uq.formulas.logic import names_read
from prefect_uq.inference.data import Runs
from prefect_uq.inference.failures import FailingRegion
from prefect_uq.inference.prediction import Prediction
from prefect_uq.inference.prior import Prior
from prefect_uq.questions.calibration.runs import CalibrationRuns
from prefect_uq.questions.calibration.stored import Probability
from prefect_uq.store.runs import Layout
from prefect_uq.study.inputs import Inputs
from prefect_uq.study.settings import Limit
from prefect_uq.study.variables import output_variable

# The probability outside each end of an interval.
_TAIL = 0.025
# The emulators' error is measured by the counts of this many possible simulators.
_SIMULATORS = 40
# Consecutive draws are alike, so a count's variance is taken from the means of this many batches.
_BATCHES = 40
# Where a count is too small for that, this many of the posterior's draws count as one.
_DRAWS_PER_INDEPENDENT_DRAW = 4
# A count is too small if fewer than this many draws lie on its rarer side.
_MIN_COUNT = 20


class PosteriorEvents:
    """Limits applied to the `predictions` of the outputs at the scores z."""

    def __init__(
        self,
        inputs: Inputs,
        layouts: Mapping[str, Layout],
        runs: CalibrationRuns,
        prior: Prior,
        z: Floats,
        predictions: Mapping[str, Prediction],
    ) -> None:
        self._layouts, self._runs, self._prior, self._z = layouts, runs, prior, z
        self._predictions = predictions
        outputs = {k: output_variable(layouts[k], one.values) for k, one in predictions.items()}
        self._variables = inputs.variables(prior.x(z)) | outputs

    def probability(
        self, limit: Limit, posterior_error: float, draws: int, rng: np.random.Generator
    ) -> Probability:
        """`draws` counts the posterior's own. Raise `InputError` if the limit does not apply."""
        logic = limit.condition.split(self._variables)
        read = [name for name in self._predictions if name in names_read(logic)]
        crash = self._crash if limit.crash_counts else np.zeros(len(self._z))
        holds = self._holds(logic, {k: self._predictions[k].with_errors(rng) for k in read})
        violates = np.maximum(holds, crash)
        value = float(violates.mean())
        possible = [
            self._holds(logic, {k: self._predictions[k].possible(rng) for k in read})
            for _ in range(_SIMULATORS if read else 1)
        ]
        # If every input is learnt, another use has the inputs of the measured one, which worked.
        is_sure_crash = (crash > 1 - _TAIL) & (not self._prior.is_learnt.all())
        least = np.maximum(possible, is_sure_crash).mean(axis=1)
        most = np.maximum(possible, np.where(crash > _TAIL, 1, crash)).mean(axis=1)
        emulated = np.array([np.quantile(least, _TAIL), np.quantile(most, 1 - _TAIL)])
        low, high = _interval(value, emulated, _effective_count(violates, draws), posterior_error)
        words = limit.condition.text + ", or the simulator fails" * limit.crash_counts
        return Probability(condition=words, value=value, low=low, high=high)

    def _holds(self, logic: Logic, values: Mapping[str, Floats]) -> Floats:
        outputs = {name: output_variable(self._layouts[name], y) for name, y in values.items()}
        return logic.holds(self._variables | outputs).astype(float)

    @cached_property
    def _crash(self) -> Floats:
        """The probability that the simulator fails at each draw."""
        runs = Runs(self._runs.x, [], self._runs.failed_x)
        region = FailingRegion.of(self._prior, runs, np.arange(len(runs.x))[::-1])
        return -np.expm1(region.log_success(self._z)) if region else np.zeros(len(self._z))


def _effective_count(violates: Floats, draws: int) -> float:
    """Return how many independent draws would count as precisely as these do."""
    count, share = len(violates), violates.mean()
    if count * min(share, 1 - share) < _MIN_COUNT:
        return min(count, draws / _DRAWS_PER_INDEPENDENT_DRAW)
    means = [batch.mean() for batch in np.array_split(violates, _BATCHES)]
    variance = np.var(means, ddof=1) / _BATCHES
    return float(share * (1 - share) / max(variance, share * (1 - share) / count))


def _interval(
    value: float, emulated: Floats, count: float, posterior_error: float
) -> tuple[float, float]:
    """Widen the range of the `emulated` probabilities by the other two errors."""
    hits, misses = value * count, (1 - value) * count
    # These are Clopper and Pearson's bounds.
    counted = (
        stats.beta.ppf(_TAIL, hits, misses + 1) if hits else 0.0,
        stats.beta.ppf(1 - _TAIL, hits + 1, misses) if misses else 1.0,
    )
    # A count of none or all has no finite score, so half a draw stands in for it.
    centre, *scores = ndtri(np.clip([value, *emulated], 0.5 / count, 1 - 0.5 / count))
    ends = []
    for sign, bound, score in zip((-1, 1), counted, scores, strict=True):
        errors = ndtri(bound) - centre, max(sign * (score - centre), 0), posterior_error
        ends.append(float(ndtr(centre + sign * np.linalg.norm(errors))))
    return min(ends[0], value, emulated[0]), max(ends[1], value, emulated[1])
